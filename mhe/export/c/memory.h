/* What follows is private. It is here only so that the size of an estimator is known when compiling. */

/* The model's numbers. */
struct prefix_numbers {
    double idle[HELD]; /* a whole held input: the inputs, then what else the equations hold over an interval */
    double lower[STATES];
    double upper[STATES];
    double drowned[STATES]; /* the variance per dt that hides an error of integration */
    double R[NOISES * NOISES];
    double usual[READING];      /* a reading of all channels, under that R */
    double ranges[2 * OUTPUTS]; /* the sensors' lower ends, and then their upper ones */
    double delays[DELAYS];
    double blank[DATA]; /* the data of a new stage */
};

/* A row of data and one of unknowns for each stage, the newest last. */
struct prefix_window {
    double arrival[ARRIVAL];
    double data[STAGES * DATA];
    double iterate[STAGES * ITERATE];
    double wait, pause, alarm, squares; /* when next to look for a lower minimum */
};

/* All that is remembered from one call to the next. */
struct prefix_state {
    double t;
    double given; /* whether there has been an input */
    double u[INPUTS];
    double read;             /* whether this sample has taken a reading */
    double level;            /* the level of the integrator to try first */
    double missed;           /* whether an interval since the last reading has missed its tolerance */
    double streaks[OUTPUTS]; /* the readings in a row that lay beyond the gate */
    double belief[BELIEF];   /* the mean, the covariance, and its Cholesky factor */
    double mark[MARK];       /* for a DAE, the last solution of its algebraic equations */
    double rows;
    double past[PAST * (1 + INPUTS)]; /* the inputs that delays hold back, each after how long it was held */
    struct prefix_window window;
};

/* The outcome of the last call. */
struct prefix_report {
    double x[STATES];
    double P[STATES * STATES];
    double z[ALGEBRAIC];
    double innovation[2 * OUTPUTS + 2]; /* its values, their standard deviations, the NIS and the log-likelihood */
    double rejected[OUTPUTS];
    double misfit[2];  /* twice the cost of the window, and its number of readings */
    double lowered[2]; /* the cost before and after a restart */
};

/* Work space for the generated functions. */
struct prefix_work {
    double w[WORK];
    double matrices[2 * STATES * STATES];
    int iw[INTEGER_WORK];
};

/* Work space for the solvers. */
struct prefix_space {
    double filtered[BELIEF], after[BELIEF], moved[BELIEF], predicted[BELIEF];
    double R[NOISES * NOISES], factor[NOISES * NOISES];
    double points[(SIGMA_POINTS + OUTPOSTS) * STATES];
    double slopes[LIMITS * STATES], dual[LIMITS * REACH], active[(REACH + 1) * (REACH + 1)];
    double point[STAGES * ITERATE], step[STAGES * ITERATE], target[STAGES * ITERATE], last[STAGES * ITERATE];
    double behind[KINKED * STAGES * ITERATE], arrival[ARRIVAL];
    double table[STAGES * TABLE], scale[STATES], carried[2 * CARRIED], kept[STAGES * KEPT];
    double at_limit[STAGES * ROWS], sides[STAGES * MOST_ROWS];
    double wrong[STAGES * MOST_ROWS], wanted[STAGES * MOST_ROWS], forces[STAGES * MOST_ROWS];
    double wider[STAGES * CUT_TABLE], duals[STAGES * DUALS], ages[STAGES * POINTS];
    double others[STAGES * POINTS * ITERATE], cuts[STAGES * POINTS * (1 + 2 * ITERATE)];
    double spreads[REVISES * STAGES * STATES * STATES];
    struct prefix_window trial;
};

struct prefix {
    struct prefix_numbers numbers;
    struct prefix_state now;
    struct prefix_report report;
    struct prefix_state saved, aside;
    struct prefix_space space;
    struct prefix_work work;
    int notes, ready;
};
