/* Non-negative least squares, by Lawson and Hanson's method. The target is the last unit vector. */

/* The weights with which these rows of E come nearest to it. L is work space. */
static inline void fit_rows(const double *E, const int *rows, int count, double *weights, double *L) {
    double *target = L + count * ($REACH + 1);
    for (int k = 0; k < count; k++) copy(L + k * ($REACH + 1), E + rows[k] * $REACH, $REACH);
    fill(target, 0, $REACH);
    target[$REACH - 1] = 1;
    reflect(L, count + 1, $REACH);
    for (int k = count - 1; k >= 0; k--) {
        weights[k] = target[k] / L[k * ($REACH + 1) + k];
        add(target, -weights[k], L + k * ($REACH + 1), k);
    }
}

/* The row that would shorten the residual fastest, of those not yet in use; or -1 if none would. */
static inline int steepest_row(const double *E, const int *rows, int count, const double *residual) {
    double steepest = 1e-13;
    int best = -1;
    for (int i = 0; i < $LIMITS; i++) {
        double slope = dot(E + i * $REACH, residual, $REACH);
        for (int k = 0; k < count; k++) slope *= rows[k] != i;
        if (slope > steepest) best = i;
        steepest = greater(steepest, slope);
    }
    return best;
}

/* Move the weights toward those wanted, until one reaches zero. It returns that one's place, or -1 if none does. */
static inline int ratio_test(double *weights, const double *wanted, int count) {
    double share = 1;
    int leaving = -1;
    for (int k = 0; k < count; k++) {
        const double ratio = wanted[k] < 0 ? weights[k] / (weights[k] - wanted[k]) : 1;
        if (ratio < share) leaving = k;
        share = lesser(share, ratio);
    }
    for (int k = 0; k < count; k++) weights[k] += share * (wanted[k] - weights[k]);
    return leaving;
}

/* What is left of the target by the nearest sum of the rows of E with no negative weight. */
static inline void nonnegative_residual(const double *E, double *residual, double *spare) {
    double weights[$REACH], wanted[$REACH];
    int rows[$REACH];
    int count = 0;
    for (int pass = 0; pass <= 30 * $LIMITS; pass++) {
        fill(residual, 0, $REACH);
        residual[$REACH - 1] = 1;
        for (int k = 0; k < count; k++) add(residual, -weights[k], E + rows[k] * $REACH, $REACH);
        const int best = steepest_row(E, rows, count, residual);
        if (best < 0 || count == $REACH) return;
        rows[count] = best;
        weights[count++] = 0;
        fit_rows(E, rows, count, wanted, spare);
        if (!(wanted[count - 1] > 0 && all_finite(wanted, count))) return;
        for (int leaving; (leaving = ratio_test(weights, wanted, count)) >= 0;) {
            rows[leaving] = rows[--count];
            weights[leaving] = weights[count];
            fit_rows(E, rows, count, wanted, spare);
        }
    }
}
