/* A user's program, written against the header of commit c9701b9. It uses every macro and function there, and must
 * compile as it stands against every later header. */

#include <stdio.h>
#include <string.h>

#include "plant.h"

/* The types of the functions are part of the promise. */
static void (*const init)(plant *) = plant_init;
static int (*const update)(plant *, const double *, const double *) = plant_update;
static int (*const predict)(plant *, const double *, double) = plant_predict;
static const double *(*const getters[])(const plant *) = {plant_x, plant_P, plant_z};
static const int lengths[] = {PLANT_STATES, PLANT_STATES * PLANT_STATES, PLANT_ALGEBRAIC_STATES};

static void print_names(int count, const char *const *names) {
    printf("%d:", count);
    while (*names) printf(" %s", *names++);
    printf("; ");
}

static void print_result(int status, const plant *e) {
    printf("%d", status);
    for (int k = 0; k < 3; k++)
        for (int i = 0; i < lengths[k]; i++) printf(" %.12g", getters[k](e)[i]);
    printf("\n");
}

int main(void) {
    static plant e;
    static struct plant copy;
    const char *const states[] = PLANT_STATE_NAMES;
    const char *const inputs[] = PLANT_INPUT_NAMES;
    const char *const outputs[] = PLANT_OUTPUT_NAMES;
    const char *const algebraic[] = PLANT_ALGEBRAIC_STATE_NAMES;
    const double u[PLANT_INPUTS] = {1.2};
    const double y[][PLANT_OUTPUTS] = {{0.8}, {NAN}, {0.9}, {INFINITY}};

    print_names(PLANT_STATES, states);
    print_names(PLANT_INPUTS, inputs);
    print_names(PLANT_OUTPUTS, outputs);
    print_names(PLANT_ALGEBRAIC_STATES, algebraic);
    printf("dt %g; results %d %d %d", PLANT_DT, PLANT_OK, PLANT_UNCONVERGED, PLANT_FALLBACK);
    printf(" %d %d\n", PLANT_BAD_INPUT, PLANT_NO_ESTIMATE);

    print_result(update(&e, y[0], u), &e); /* Refused, before init. */
    init(&e);
    for (int k = 0; k < 4; k++) {
        print_result(update(&e, y[k], k ? NULL : u), &e);
        print_result(predict(&e, NULL, PLANT_DT * (1 + k)), &e);
    }
    print_result(predict(&e, u, -1), &e);

    /* A copy of the bytes is a checkpoint. */
    memcpy(&copy, &e, sizeof e);
    init(&e);
    print_result(PLANT_OK, &e);
    print_result(update(&copy, y[0], u), &copy);
    return 0;
}
