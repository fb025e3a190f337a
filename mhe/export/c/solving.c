/* Solving a window: the attempts in their order, the covariance of the answer, and its integration. */

/* What is known of a window's solution beside its iterate. */
typedef struct {
    double *belief, squares, readings;
    int limit, accurate;
} Solution;

/* Whether the rate jumps within an interval. The next state is then a fine staircase in this one. */
static int at_a_jump(const Window *w) {
    for (int k = 0; MAY_JUMP && k < STAGES; k++)
        if (EFFORT_STEPS[(int)w->data[k * DATA + DATA_LEVEL]] >= EFFORT_STEPS[EFFORT_SLIDING]) return 1;
    return 0;
}

/* Whether an iterate exceeds a hard limit by more than this; or if they count, its newest state a soft one. */
static int exceeds(Estimator *e, const Window *w, const double *unknowns, double allowed, int softly) {
    double hard = 0, soft = 0;
    for (int k = 0; HAS_STAGE_EXCESS && k < STAGES; k++)
        if (k_stage_excess(&e->work, w->data + k * DATA, unknowns + k * ITERATE, &hard, &soft) || !(hard <= allowed))
            return 1;
    return softly && !(soft <= allowed);
}

/* Give the stages of one standing another. It tells whether there were any. */
static int restand(Window *w, double before, double after) {
    int found = 0;
    for (int k = 0; k < STAGES; k++)
        if (w->data[k * DATA + DATA_STANDING] == before) w->data[k * DATA + DATA_STANDING] = after, found = 1;
    return found;
}

/* A patient attempt starts warm too. A cold one starts from the filtered estimates, with no noise. */
typedef enum { WARM, PATIENT, COLD } Attempt;

/* Leave the solution in the work space's target. */
static int solve_once(Estimator *e, const Window *w, const double *newest, Attempt attempt, Solution *found) {
    Space *space = &e->space;
    const int cold = attempt == COLD;
    for (int k = 0; cold && k < STAGES; k++) {
        fill(space->target + k * ITERATE, 0, ITERATE);
        copy(space->target + k * ITERATE, w->data + k * DATA + DATA_FILTERED, STATES);
    }
    Search s = search_from(e, w, newest, cold ? space->target : w->iterate, 1);
    const int brief = at_a_jump(w), most = (int)(brief ? RICCATI_BRIEF : RICCATI_EXACT)[1];
    s.patient = attempt == PATIENT;
    if (iterate(&s, brief ? RICCATI_BRIEF[0] : TOLERANCE, s.patient ? 5 * most : most, brief))
        return found->squares = 2 * s.cost, FAILED;
    found->squares = 2 * (s.model + s.offset), found->readings = s.readings, found->limit = s.limit,
    found->accurate = 1;
    /* The covariance is that of the Kalman recursion along the solution, which no limit narrows. */
    const double *carried = space->carried + STAGES % 2 * CARRIED;
    if (s.sweep != FREE || ROBUST) {
        s = search_from(e, w, newest, space->target, 0);
        carried = sweep_forward(&s, FREE);
    }
    return !carried || k_free_last(&e->work, carried, space->target + UNKNOWNS - ITERATE, found->belief) ||
           !all_finite(found->belief, BELIEF);
}

/* Where Python would hand over to IPOPT: patiently; cold; and without the limits of the samples whose solves failed. */
static int attempts(Estimator *e, Window *w, const double *newest, Solution *found) {
    const int stuck = solve_once(e, w, newest, WARM, found);
    if (stuck) e->notes |= NOTE_STUCK;
    if (stuck && HANDS_OVER) return FAILED;
    if (stuck && (MAX_ITERATIONS || solve_once(e, w, newest, PATIENT, found))) {
        const double reached = found->squares;
        /* A minimum that lies above where the warm start got stuck is not the lowest. */
        if ((solve_once(e, w, newest, COLD, found) || found->squares > reached + RESTARTS_GAIN) &&
            (!restand(w, STANDING_SUSPECT, STANDING_RELAXED) || solve_once(e, w, newest, COLD, found)))
            return FAILED;
    }
    /* An iterate that was cut short is of use only if it meets the limits. */
    if (found->limit && exceeds(e, w, e->space.target, 1e-6, 0)) return FAILED;
    copy(w->iterate, e->space.target, UNKNOWNS);
    return 0;
}

/* The integrator's level for the interval after a stage, from x. It is no lower than the one that the stage has. */
static Choice choose_again(Estimator *e, const double *row, const double *x) {
    const double *interval = row + DATA_INTERVAL;
    return choose(&e->work, x, e->space.scale, interval, interval[INTERVAL_DT], (int)row[DATA_LEVEL], 0);
}

/* Raise the levels where the solve has moved a state far from where it was checked. It tells whether any rose. */
static int raise_levels(Estimator *e, Window *w, int *accurate) {
    int raised = 0;
    for (int k = 0; k < STAGES; k++) {
        double change, *row = w->data + k * DATA;
        if (k_change(&e->work, row, w->iterate + k * ITERATE, e->space.scale, &change) || !(change > 1)) continue;
        const Choice choice = choose_again(e, row, w->iterate + k * ITERATE);
        if (choice.accurate && choice.level != (int)row[DATA_LEVEL]) row[DATA_LEVEL] = choice.level, raised = 1;
        *accurate &= choice.accurate;
    }
    return raised;
}

/* The same where the rate jumps close to the iterate. In few steps that is a cliff, at whose edge a solver stops. */
static int raise_at_cliffs(Estimator *e, Window *w) {
    int raised = 0;
    for (int k = 0; k < STAGES - 1; k++) {
        double x[STATES], needed = 0, *row = w->data + k * DATA;
        for (int side = -1; side <= 1 && row[DATA_INTERVAL + INTERVAL_DT] > 0; side++) {
            copy(x, w->iterate + k * ITERATE, STATES);
            add(x, 0.05 * side, e->space.scale, STATES);
            const Choice choice = choose_again(e, row, x);
            if (choice.usable) needed = greater(needed, choice.level);
        }
        if (needed > row[DATA_LEVEL]) row[DATA_LEVEL] = greater(needed, EFFORT_SLIDING), raised = 1;
    }
    return raised;
}

/* Leave the solution in the window's iterate. */
static int solve_window(Estimator *e, Window *w, const double *newest, Solution *found) {
    if (attempts(e, w, newest, found) && !(MAY_JUMP && raise_at_cliffs(e, w) && !attempts(e, w, newest, found)))
        return FAILED;
    for (int rounds = 1; HAS_PROBE && raise_levels(e, w, &found->accurate); rounds++) {
        if (rounds > SOLVING_MOST_ROUNDS || found->limit) return found->accurate = 0;
        if (attempts(e, w, newest, found)) return FAILED;
    }
    return 0;
}

/* Solve the work space's trial window. If its cost, doubled, is no higher than this, it takes the window's place. */
static int adopt_trial(Estimator *e, Window *w, const double *newest, double highest, Solution *solution) {
    Solution found = {e->space.after, 0, 0, 0, 0};
    if (solve_window(e, &e->space.trial, newest, &found) || found.squares > highest) return FAILED;
    copy(solution->belief, found.belief, BELIEF);
    found.belief = solution->belief;
    *w = e->space.trial, *solution = found;
    return 0;
}
