/* Moving a belief onto the equalities, and to the most likely point within the limits. */

/* Whether the mean lies within so many standard deviations of x. */
static int is_near(const double *belief, const double *x, double tolerance) {
    double largest = 0;
    for (int i = 0; i < STATES; i++) largest = greater(largest, fabs(x[i]));
    for (int i = 0; i < STATES; i++)
        if (!(fabs(belief[i] - x[i]) <= tolerance * sqrt(variance(belief, i)) + 1e-13 * fabs(x[i]) + 1e-15 * largest))
            return 0;
    return 1;
}

/* The belief given the equalities. If they are known to it, it is only carried back onto their surface.
 * `note` is taken if they contradict it. */
static int impose(Estimator *e, double *belief, const double *u, int known, int note) {
    double at[STATES], found[2] = {0, 0}, *after = e->space.after; /* the surprise, and what is still missed */
    int agrees = 1, settled = 0;
    if (!HAS_EQUALITIES) return 0;
    copy(at, belief, STATES);
    for (int attempt = 0; attempt < 2 * EQUALITIES_ROUNDS && !settled; attempt++) {
        const int late = attempt >= EQUALITIES_ROUNDS;
        const double told = known || late;
        if (k_equalities(&e->work, belief, u, at, &told, after, found)) return FAILED;
        if (!late) agrees = found[0] < EQUALITIES_CONTRADICTION;
        settled = !CURVED || is_near(after, at, 1e-5);
        copy(at, after, STATES);
        if (late || settled) copy(belief, after, BELIEF);
    }
    if (!(agrees && settled && found[1] < 1e-3)) e->notes |= note;
    return 0;
}

/* The same, for a belief that is about to take a reading. */
static int impose_before(Estimator *e, double *belief, const double *u, int note) {
    return ONLY_QUATERNIONS ? 0 : impose(e, belief, u, 0, note);
}

/* The weights of these rows of the dual matrix whose sum comes nearest to the last unit vector. */
static void fit_rows(Space *space, const int *rows, int count, double *weights) {
    double *L = space->active, *target = L + count * (REACH + 1);
    for (int k = 0; k < count; k++) copy(L + k * (REACH + 1), space->dual + rows[k] * REACH, REACH);
    fill(target, 0, REACH);
    target[REACH - 1] = 1;
    reflect(L, count + 1, REACH);
    for (int k = count - 1; k >= 0; k--) {
        weights[k] = target[k] / L[k * (REACH + 1) + k];
        add(target, -weights[k], L + k * (REACH + 1), k);
    }
}

/* The same with no weight negative, by Lawson and Hanson's method. `left` gets what is left of that vector. */
static void fit_nonnegative(Space *space, int all, double *left) {
    double weights[REACH], wanted[REACH];
    int rows[REACH], count = 0;
    for (int pass = 0; pass <= 30 * all; pass++) {
        double steepest = 1e-13;
        fill(left, 0, REACH);
        left[REACH - 1] = 1;
        for (int k = 0; k < count; k++) add(left, -weights[k], space->dual + rows[k] * REACH, REACH);
        int best = -1;
        for (int i = 0; i < all; i++) {
            double slope = dot(space->dual + i * REACH, left, REACH);
            for (int k = 0; k < count; k++) slope *= rows[k] != i;
            if (slope > steepest) steepest = slope, best = i;
        }
        if (best < 0 || count == REACH) return;
        rows[count] = best, weights[count++] = 0;
        for (int first = 1, leaving = 0; leaving >= 0; first = 0) { /* Each round but the last lets a row go. */
            double share = 1;
            fit_rows(space, rows, count, wanted);
            if (first && !(wanted[count - 1] > 0 && all_finite(wanted, count))) return;
            leaving = -1;
            for (int k = 0; k < count; k++)
                if (wanted[k] < 0 && weights[k] / (weights[k] - wanted[k]) < share)
                    share = weights[k] / (weights[k] - wanted[k]), leaving = k;
            for (int k = 0; k < count; k++) weights[k] += share * (wanted[k] - weights[k]);
            if (leaving >= 0) count--, rows[leaving] = rows[count], weights[leaving] = weights[count];
        }
    }
}

/* The shortest move with G move <= h, where the dual matrix holds the rows [G, h]. */
static int least_distance(Space *space, int rows, double *move) {
    double size = 0, left[REACH];
    for (double *row = space->dual; row < space->dual + rows * REACH; row += REACH) {
        const double length = sqrt(dot(row, row, REACH - 1));
        if (!all_finite(row, REACH) || (length == 0 && row[REACH - 1] < 0)) return FAILED;
        for (int j = 0; j < REACH; j++) row[j] = length > 0 ? -row[j] / length : 0;
        size = greater(size, row[REACH - 1]);
    }
    fill(move, 0, REACH);
    if (size == 0) return 0;
    for (int i = 0; i < rows; i++) space->dual[i * REACH + REACH - 1] /= size;
    fit_nonnegative(space, rows, left);
    if (!(dot(left, left, REACH) > 1e-14)) return FAILED;
    add(move, -size / left[REACH - 1], left, REACH);
    return 0;
}

/* The most likely x within the limits from this row on. The soft ones come first, and the bounds last. */
static int nearest(Estimator *e, const double *belief, const double *u, int first, double *x) {
    double g[ROOM(LIMITS)], move[REACH], way[STATES];
    copy(x, belief, STATES);
    for (int attempt = 0; attempt < 2 * PROJECTION_ROUNDS; attempt++) {
        int settled = 1;
        /* The early rounds seek the nearest point, and the late ones any that is feasible. */
        for (int j = 0; j < STATES; j++) way[j] = attempt < PROJECTION_ROUNDS ? x[j] - belief[j] : 0;
        if (k_limit_rows(&e->work, x, u, g, e->space.slopes)) return FAILED;
        for (int i = first; i < LIMITS; i++) {
            double *row = e->space.dual + (i - first) * REACH, *J = e->space.slopes + i * STATES;
            fill(row, 0, REACH);
            for (int j = 0; j < STATES; j++)
                for (int k = 0; k <= j; k++) row[k] += J[j] * root_entry(belief, j, k);
            if (i < SOFT) row[STATES + i] = -1;
            row[REACH - 1] = dot(J, way, STATES) - g[i];
        }
        if (least_distance(&e->space, LIMITS - first, move)) return FAILED;
        for (int j = 0; j < STATES; j++) {
            double next = attempt < PROJECTION_ROUNDS ? belief[j] : x[j];
            for (int k = 0; k <= j; k++) next += root_entry(belief, j, k) * move[k];
            settled &= fabs(next - x[j]) <= 1e-9 * sqrt(variance(belief, j)) + 1e-14 * fabs(next);
            x[j] = next;
        }
        if (settled || first == LIMITS - BOUNDS) return 0;
    }
    return FAILED;
}

/* Move the mean within the limits. If that fails, it still meets the bounds. */
static int project(Estimator *e, double *belief, const double *u) {
    double x[STATES];
    const int failed = nearest(e, belief, u, 0, x);
    if (!failed || (LIMITS > BOUNDS && !nearest(e, belief, u, LIMITS - BOUNDS, x))) copy(belief, x, STATES);
    clip(e, belief);
    belief[BELIEF_OUTSIDE] = 0;
    return failed;
}

/* The same along any equalities. It notes if not all limits could be met, and fails only if those are undefined. */
static int bring_within(Estimator *e, double *belief, const double *u) {
    double *moved = e->space.moved;
    for (int attempt = 0; attempt < EQUALITIES_ROUNDS; attempt++) {
        if (LIMITS == BOUNDS && belief[BELIEF_OUTSIDE] == 0) return 0;
        if (project(e, belief, u)) break;
        if (!HAS_EQUALITIES) return 0;
        copy(moved, belief, BELIEF);
        if (impose(e, moved, u, 1, 0)) return FAILED;
        if (is_near(moved, belief, 1e-9)) return 0;
        if (attempt + 1 < EQUALITIES_ROUNDS) copy(belief, moved, BELIEF);
    }
    e->notes |= NOTE_INFEASIBLE;
    return 0;
}
