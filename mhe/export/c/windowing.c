/* The method of MHE: solve the window at each reading, and slide it at each move. */

enum { NEWEST = (STAGES - 1) * DATA };

/* Give the newest reading's input to the stages that have none. They are evaluated too, and the model may be
 * undefined at any input but a real one. */
static void share_input(Window *w) {
    const double *u = w->data + NEWEST + READING_U;
    copy(w->data + NEWEST + DATA_INTERVAL, u, HELD);
    for (double *stage = w->data; stage[DATA_STANDING] == STANDING_IDLE; stage += DATA)
        copy(stage + READING_U, u, HELD), copy(stage + DATA_INTERVAL, u, HELD);
}

/* The same at the first sample. Until an input is given, the reading's is zero, and the others keep their stand-in. */
static void share_first_input(Window *w) {
    const int first = STAGES == 1 || w->data[NEWEST - (STAGES > 1) * DATA + DATA_STANDING] == STANDING_IDLE;
    if (first && any(w->data + NEWEST + READING_U, INPUTS)) share_input(w);
}

/* The EKF's update, with each innovation cut to what the loss lets through, then projected. */
static int filter_step(Estimator *e, double *belief, const double *given) {
    double reading[READING], report[REPORT], distances[OUTPUTS], weights[OUTPUTS], *after = e->space.filtered;
    const double *u = given + READING_U;
    copy(reading, given, READING);
    if (impose_before(e, belief, u, 0) || k_correct(&e->work, belief, reading, after, report)) return FAILED;
    for (int i = 0; i < OUTPUTS; i++) distances[i] = report[i] / report[OUTPUTS + i];
    if (k_weight(&e->work, distances, weights)) return FAILED;
    for (int i = 0; i < OUTPUTS; i++) reading[i] -= greater(1 - weights[i], 0) * report[i];
    if (k_correct(&e->work, belief, reading, after, report)) return FAILED;
    copy(belief, after, BELIEF);
    return impose(e, belief, u, 1, 0) || bring_within(e, belief, u);
}

/* Solve the window, and record the result in it and in the belief. If that fails, a filter step stands in. */
static int solve_and_record(Estimator *e, State *s, const double *newest, int restarts) {
    Window *w = &s->window;
    Solution found = {e->space.moved, 0, 0, 0, 0};
    double *row = w->data + NEWEST, *x = w->iterate + UNKNOWNS - ITERATE;
    if (solve_window(e, w, newest, &found)) {
        e->notes |= NOTE_FELL_BACK;
        restand(w, STANDING_NEW, STANDING_SUSPECT);
        if (filter_step(e, s->belief, row)) return FAILED;
    } else {
        if (RESTARTS && restarts) reconsider(e, w, newest, &found);
        if (REVISES) revise(e, w, newest, &found);
        copy(s->belief, found.belief, BELIEF);
        /* In the window, equalities give a little. */
        if (impose(e, s->belief, row + READING_U, 1, 0)) return FAILED;
        clip(e, s->belief);
        restand(w, STANDING_SUSPECT, STANDING_SOLVED), restand(w, STANDING_NEW, STANDING_SOLVED);
        e->notes |= NOTE_SOLVED | found.limit | (found.accurate ? 0 : NOTE_MISSED);
        e->report.misfit[0] = found.squares, e->report.misfit[1] = found.readings;
    }
    copy(x, s->belief, STATES);
    copy(row + DATA_FILTERED, x, STATES);
    return 0;
}

/* Finish a reading, from the plain filter's belief after it. */
static int refine(Estimator *e, State *s, const double *reading, const double *ends) {
    double report[REPORT];
    /* The belief sets the problem's units, which a state that the equalities pin down would lack. */
    if (HAS_EQUALITIES && k_correct(&e->work, s->belief, reading, e->space.filtered, report)) return FAILED;
    copy(s->window.data + NEWEST, reading, READING);
    copy(s->window.data + NEWEST + DATA_ENDS, ends, 3 * SATURATING);
    share_first_input(&s->window);
    return solve_and_record(e, s, e->space.filtered, 1);
}

/* Whether restrain would have nothing to do. A sample that has had a reading is solved already. */
static int is_free(const State *s) {
    return s->read != 0 || !(s->belief[BELIEF_OUTSIDE] != 0 || HAS_STAGE_EXCESS || HAS_EQUALITIES);
}

/* Keep the limits at a sample that has no reading. While the prediction is feasible, it is the optimum. */
static int restrain(Estimator *e, State *s, const double *u) {
    double *belief = e->space.predicted;
    copy(s->window.data + NEWEST + READING_U, u, HELD);
    share_first_input(&s->window);
    copy(belief, s->belief, BELIEF);
    if (impose(e, belief, u, 0, NOTE_CONTRADICTED)) return FAILED;
    if (!is_near(belief, s->belief, 1e-9) || s->belief[BELIEF_OUTSIDE] > 1e-9 ||
        exceeds(e, &s->window, s->window.iterate, 1e-8, 1))
        return solve_and_record(e, s, s->belief, 0);
    copy(s->belief, belief, BELIEF);
    clip(e, s->belief);
    return 0;
}

/* Move the window on to the state's belief: a new stage comes in, and the oldest passes into the arrival cost. */
static int slide(Estimator *e, State *s, const double *interval, int level) {
    Window *w = &s->window;
    double fresh[ITERATE], oldest[2 * ITERATE], *row = w->data + NEWEST, *arrival = e->space.arrival;
    copy(row + DATA_INTERVAL, interval, INTERVAL);
    row[DATA_LEVEL] = level;
    copy(fresh, w->iterate + UNKNOWNS - ITERATE, ITERATE);
    copy(fresh, s->belief, STATES);
    clip(e, fresh);
    if (w->data[DATA_STANDING] != STANDING_IDLE) {
        /* Only Python puts jumps into a window, and only it can take them out. */
        const int root = DATA_INTERVAL + INTERVAL_DT + 1;
        if (w->data[root - 1] == 0 && any(w->data + root, DATA_FILTERED - root)) return FAILED;
        copy(oldest, w->iterate, ITERATE);
        copy(oldest + ITERATE, STAGES > 1 ? w->iterate + ITERATE : fresh, ITERATE);
        if (k_arrival(&e->work, w->arrival, w->data, oldest, arrival)) {
            e->notes |= NOTE_FELL_BACK;
            if (k_stand_in(&e->work, w->arrival, w->data, oldest, arrival)) return FAILED;
        }
        copy(w->arrival, arrival, ARRIVAL);
    }
    if (w->arrival[BELIEF_REPAIRED] != 0) e->notes |= NOTE_REPAIRED;
    copy(w->data, w->data + DATA, NEWEST);
    copy(w->iterate, w->iterate + ITERATE, UNKNOWNS - ITERATE);
    copy(row, e->numbers.blank, DATA);
    copy(row + READING_U, interval, HELD);
    share_input(w);
    copy(row + DATA_FILTERED, fresh, STATES);
    copy(w->iterate + UNKNOWNS - ITERATE, fresh, ITERATE);
    return 0;
}
