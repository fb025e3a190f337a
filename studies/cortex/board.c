/* Runs the estimator over the readings in log.h, with no operating system. It reports through the debugger's channel,
 * in hexadecimal doubles: for each sample its status, its instructions, x and P; and at the end, the stack's depth. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "estimator.h"
#include "log.h"

extern uint32_t stack_end[], stack_start[], data_start[], data_end[], data_source[], bss_end[];

enum { WRITE = 0x04, EXIT = 0x18, FINISHED = 0x20026, CRASHED = 0x20023, PAINT = 0x5AFE5AFE };
static volatile uint32_t *const SYSTICK = (volatile uint32_t *)0xE000E010;

static void ask_debugger(int operation, const void *argument) {
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void report(const double *values, int count) {
    for (const unsigned char *byte = (const unsigned char *)values; byte < (const unsigned char *)(values + count);
         byte++) {
        const char text[] = {"0123456789abcdef"[*byte >> 4], "0123456789abcdef"[*byte & 15], 0};
        ask_debugger(WRITE, text);
    }
}

/* The timer counts down, in 24 bits. */
static double ticks_since(uint32_t then) { return (then - SYSTICK[2]) & 0xFFFFFF; }

/* The emulator's clock counts instructions, so a loop of known length gives their number per tick. */
static double instructions_per_tick(void) {
    uint32_t rounds = 1000000, then = SYSTICK[2];
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(rounds) : : "cc");
    return 2e6 / ticks_since(then);
}

static void run(void) {
    static estimator e;
    const double pace = instructions_per_tick();
    estimator_init(&e);
    for (unsigned k = 0; k < sizeof READINGS / sizeof *READINGS; k++) {
        double row[2 + ESTIMATOR_STATES * (1 + ESTIMATOR_STATES)];
        const uint32_t then = SYSTICK[2];
        row[0] = estimator_update(&e, READINGS + k, 0);
        memcpy(row + 2, estimator_x(&e), sizeof(double[ESTIMATOR_STATES]));
        memcpy(row + 2 + ESTIMATOR_STATES, estimator_P(&e), sizeof(double[ESTIMATOR_STATES][ESTIMATOR_STATES]));
        estimator_predict(&e, 0, ESTIMATOR_DT);
        row[1] = pace * ticks_since(then);
        report(row, sizeof row / sizeof *row);
    }
}

static void start(void) {
    volatile uint32_t *word;
    for (word = data_start; word < bss_end; word++) *word = word < data_end ? data_source[word - data_start] : 0;
    for (word = stack_end; (uintptr_t)word < (uintptr_t)stack_start - 1024; word++) *word = PAINT;
    SYSTICK[1] = 0xFFFFFF, SYSTICK[0] = 5;
    run();
    for (word = stack_end; *word == PAINT;) word++;
    const double depth = 4.0 * (stack_start - word);
    report(&depth, 1);
    ask_debugger(EXIT, (const void *)FINISHED);
}

static void crash(void) { ask_debugger(EXIT, (const void *)CRASHED); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} VECTORS = {stack_start, {start, crash, crash}};
