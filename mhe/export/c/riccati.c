/* Gauss-Newton on the window: linearise, solve within the limits, and search along the step. */

enum { UNKNOWNS = STAGES * ITERATE };

/* Linearise at the work space's point. If that cannot be done, the table is not finite, and the next sweep fails. */
static void linearize(Search *s) {
    Space *space = &s->e->space;
    double sums[5] = {0}, own[5] = {0};
    int failed = k_opening(&s->e->work, s->window->arrival, s->newest, space->point, space->scale, sums);
    for (int k = 0; k < STAGES; k++) {
        const double *at = space->point + k * ITERATE, *following = k + 1 < STAGES ? at + ITERATE : at;
        failed |= k_stage(&s->e->work, s->window->data + k * DATA, at, following, space->scale, s->blend,
                          space->table + k * TABLE, space->at_limit + k * ROWS, own);
        add(sums, 1, own, 5);
    }
    if (failed) fill(space->table, NAN, STAGES * TABLE), fill(sums, NAN, 5);
    s->cost = sums[0], s->offset = sums[1], s->infeasibility = sums[2], s->limits = sums[3], s->readings = sums[4];
}

/* With a curvature of zero, each reading has just the weight that the loss gives it. */
static Search search_from(Estimator *e, const Window *window, const double *newest, const double *start,
                          double curvature) {
    Search s = {e, window, newest, 0, 0, 0, 0, 0, {1, curvature}, FREE, 0, 0, 0, 0};
    copy(e->space.point, start, UNKNOWNS);
    linearize(&s);
    return s;
}

static void move_by(Search *s, double share) {
    add(s->e->space.point, share, s->e->space.step, UNKNOWNS);
    linearize(s);
}

/* Move by a share of the step, halved until cost plus penalised infeasibility falls. It is zero if none will do. */
static double line_search(Search *s, double *penalty) {
    /* The least penalty at which the step leads downhill, doubled. One that may fall again is quicker, but can cycle.
     */
    const double least = s->patient ? *penalty : *penalty / 2;
    if (s->infeasibility > 1e-9) *penalty = greater(least, 2 * (s->model + s->offset - s->cost) / s->infeasibility);
    const double merit = s->cost + *penalty * s->infeasibility, promised = merit - s->model - s->offset;
    double share = 1;
    for (int halvings = 0; halvings < RICCATI_MOST_HALVINGS; halvings++, share /= 2) {
        move_by(s, halvings ? -share : 1);
        if (s->cost + *penalty * s->infeasibility <= merit - 1e-4 * share * promised) return share;
        s->blend[0] = 1;
    }
    move_by(s, -2 * share);
    return 0;
}

/* Large residuals make Gauss-Newton overshoot. Two steps in a row show by how much. */
static double damped(const Space *space, double share) {
    double along = 0, square = 0;
    for (int k = 0; k < UNKNOWNS; k += ITERATE)
        for (int i = 0; i < STATES; i++) {
            const double a = space->last[k + i] / space->scale[i];
            along += a * (space->step[k + i] / space->scale[i]), square += a * a;
        }
    const double shrunk = 1 - along / square;
    return shrunk <= 1.2 * share ? 1 : greater(share / shrunk, 0.02);
}

/* Reweighting is safe but slow, and Newton's method fast but rash: trust it more after each full step. */
static void trust_newton(Search *s) { s->blend[0] = greater(s->blend[0] / 10, 1e-4); }

/* The point most likely to lie across a kink: where a full step came from, or the last that was refused. */
static void look_across(const Space *space, double share, double *behind) {
    copy(behind, space->point, UNKNOWNS);
    add(behind, share == 1 ? -1 : greater(share, ldexp(1, -RICCATI_MOST_HALVINGS)), space->step, UNKNOWNS);
}

/* Go on from steps that have stopped shrinking, as they do when they cross a kink to and fro. */
static int iterate_with_cuts(Search *s, double tolerance, int iteration, int most) {
    Space *space = &s->e->space;
    double penalty = 0, before = HUGE_VAL, settled = NAN;
    copy(space->last, space->behind, UNKNOWNS);
    if (start_cuts(s)) return FAILED;
    for (; iteration <= most; iteration++) {
        remember_cut(space);
        if (solve_cuts(s)) return FAILED;
        const int trusted = !draw_in(s);
        const double length = s->length;
        if (tolerance < length && length < RIPPLE) return 0;
        if (length <= tolerance || (0.7 * before < length && length <= 100 * tolerance)) {
            /* Far points leave a doubt, and so do steps that rounding keeps from shrinking. The same cost ends it. */
            if ((trusted && length <= tolerance) || fabs(s->model - settled) <= 1e-3 * tolerance * (1 + s->model))
                return 0;
            settled = s->model;
        }
        if (iteration == MAX_ITERATIONS) return s->limit = NOTE_LIMITED, 0;
        double share = 1;
        trust_newton(s);
        if (length > RICCATI_SHORT) share = line_search(s, &penalty);
        else move_by(s, 1);
        look_across(space, share, space->last);
        before = length;
    }
    return FAILED;
}

/* Iterate until the last sweep's target is the minimum. A brief search ends soon, settled or not. */
static int iterate(Search *s, double tolerance, int most, int brief) {
    Space *space = &s->e->space;
    double before = NAN, share = 1, penalty = 0;
    int steady = 0; /* whether the last step is at hand, to damp the next */
    s->sweep = s->limits > 0 ? HOLDING : FREE;
    fill(space->sides, 0, STAGES * MOST_ROWS);
    for (int k = 0; k < STAGES; k++) copy(space->sides + k * MOST_ROWS, space->at_limit + k * ROWS, ROWS);
    for (int iteration = 1; iteration <= (MAX_ITERATIONS ? MAX_ITERATIONS : most); iteration++) {
        if (settle(s, s->sweep)) return FAILED;
        /* Steps shrink by a steady ratio, so the last two tell how far is left to go. */
        const double length = s->length, rate = length / before;
        if (length <= tolerance || (share == 1 && length < 1e-3 && length * rate <= tolerance * (1 - rate))) return 0;
        if (iteration == MAX_ITERATIONS) return s->limit = NOTE_LIMITED, 0;
        if (brief && (iteration == most || share == 0)) return s->limit = NOTE_UNSETTLED, 0;
        if (POINTS && !brief && (rate > 0.5 || share < 1))
            return iterate_with_cuts(s, tolerance, iteration, MAX_ITERATIONS ? MAX_ITERATIONS : 2 * most);
        trust_newton(s);
        if (length > RICCATI_SHORT) {
            share = line_search(s, &penalty), steady = 0;
            if (share == 0 && !POINTS && !brief) return FAILED;
        } else {
            share = steady ? damped(space, share) : 1, steady = iteration > 2;
            if (steady) copy(space->last, space->step, UNKNOWNS);
            move_by(s, share);
        }
        if (POINTS) look_across(space, share, space->behind);
        before = length;
    }
    return FAILED;
}
