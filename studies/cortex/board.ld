/* The LM3S6965, a Cortex-M3. A program that needs more memory than it has does not link. */
MEMORY {
    FLASH (rx) : ORIGIN = 0, LENGTH = 256K
    RAM (rwx) : ORIGIN = 0x20000000, LENGTH = 64K
}

/* The stack lies lowest, so that an overflow faults, and overwrites nothing. */
SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) *(.ARM.exidx*) . = ALIGN(8); } > FLASH
    .stack (NOLOAD) : { stack_end = .; . += 16K; stack_start = .; } > RAM
    .data : { data_start = .; *(.data*) . = ALIGN(8); data_end = .; } > RAM AT > FLASH
    .bss : { *(.bss*) *(COMMON) . = ALIGN(8); bss_end = .; } > RAM
    data_source = LOADADDR(.data);
}
