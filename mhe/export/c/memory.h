/* What follows is private. It is here only so that the size of an estimator is known when compiling. */

/* A row of data and one of unknowns for each stage, the newest last. */
struct ${prefix}_window {
    $window
};

/* All that is remembered from one call to the next. */
struct ${prefix}_state {
    $state
    struct ${prefix}_window window;
};

/* The outcome of the last call. */
struct ${prefix}_report {
    $report
};

/* Work space for CasADi's functions. */
struct ${prefix}_work {
    double w[$doubles];
    int iw[$integers];
};

struct ${prefix}_numbers {
    $numbers
};

struct $prefix {
    struct ${prefix}_numbers numbers;
    struct ${prefix}_state now, saved, aside;
    struct ${prefix}_report report;
    struct ${prefix}_work work;
    $scratch
    $solver
    int notes, ready;
};
