/* The method of MHE: solve the window at each reading, and slide it at each move. */

/* Where the newest stage begins in the data, and in the iterate. */
enum { NEWEST = ($STAGES - 1) * $DATA, LAST = ($STAGES - 1) * $ITERATE };

/* Move a state within the bounds. */
static void clip(const Estimator *e, double *x) {
    for (int i = 0; i < $STATES; i++) x[i] = clamp(x[i], e->numbers.lower[i], e->numbers.upper[i]);
}

/* Give the newest reading's input to the stages that have none. They are evaluated too, and the model may be
 * undefined at any input but a real one. */
static void share_input(Window_ *w) {
    const double *u = w->data + NEWEST + $READING_U;
    copy(w->data + NEWEST + $DATA_INTERVAL, u, $HELD);
    for (double *stage = w->data; stage[$DATA_STANDING] == $IDLE; stage += $DATA) {
        copy(stage + $READING_U, u, $HELD);
        copy(stage + $DATA_INTERVAL, u, $HELD);
    }
}

/* The same at the first sample. Until an input is given, the reading's is zero, and the others keep their stand-in. */
static void share_first_input(Window_ *w) {
    const int first = $STAGES == 1 || w->data[NEWEST - ($STAGES > 1) * $DATA + $DATA_STANDING] == $IDLE;
    if (first && any(w->data + NEWEST + $READING_U, $INPUTS)) share_input(w);
}

/* Note that something must stand in. It fails if the user wants no stand-in, or Python is there to choose one. */
static int fall_back(Estimator *e) {
    e->notes |= $NOTE_FELL_BACK;
    return $RAISES || $HANDS_OVER;
}

/* The EKF's update, with each innovation cut to what the loss lets through, then projected. */
static int filter_step(Estimator *e, double *belief, const double *given) {
    double reading[$READING], report[REPORT], distances[$OUTPUTS], weights[$OUTPUTS];
    const double *u = given + $READING_U;
    copy(reading, given, $READING);
    if ($EQUALITIES_FIRST && impose(e, belief, u, 0, 0)) return FAILED;
    if ($correct(&e->work, belief, reading, e->filtered, report)) return FAILED;
    for (int i = 0; i < $OUTPUTS; i++) distances[i] = report[i] / report[$OUTPUTS + i];
    if ($weight(&e->work, distances, weights)) return FAILED;
    for (int i = 0; i < $OUTPUTS; i++) reading[i] -= greater(1 - weights[i], 0) * report[i];
    if ($correct(&e->work, belief, reading, e->filtered, report)) return FAILED;
    copy(belief, e->filtered, $BELIEF);
    return impose(e, belief, u, 1, 0) || bring_within(e, belief, u);
}

static void report_solution(Estimator *e, Solution_ solution) {
    e->notes |= $NOTE_SOLVED;
    if (!solution.accurate) e->notes |= $NOTE_MISSED;
    if (!isnan(solution.local_cost)) e->notes |= $NOTE_RESTARTED;
    if (!$converged(e, solution)) e->notes |= $NOTE_UNCONVERGED;
    e->report.status = greater(e->report.status, solution.status); /* A call may solve several windows. */
    e->report.iterations += $iterations(e);
    e->report.cost = solution.cost;
    e->report.readings = solution.readings;
    e->report.local_cost = solution.local_cost;
}

/* Solve the window, and record the result in it and in the belief. If that fails, a filter step stands in. */
static int solve_and_record(Estimator *e, State *s, double *newest, int restarts) {
    const double *reading = s->window.data + NEWEST;
    const Solution_ solution = $solve(e, &s->window, newest, e->solved, restarts);
    if ($HANDS_OVER && $handed_over(e)) return FAILED;
    if (!$usable(e, solution)) {
        if (fall_back(e) || filter_step(e, s->belief, reading)) return FAILED;
        $record_failure(e, &s->window, s->belief, 1);
        return 0;
    }
    copy(s->belief, e->solved, $BELIEF);
    /* In the window, equalities give a little. */
    if (impose(e, s->belief, reading + $READING_U, 1, 0)) return FAILED;
    clip(e, s->belief);
    $record_solution(e, &s->window, s->belief);
    report_solution(e, solution);
    return 0;
}

/* Finish a reading, from the plain filter's belief after it. */
static int refine(Estimator *e, State *s, const double *reading, const double *ends) {
    double report[REPORT];
    /* The belief sets the problem's units, which a state that the equalities pin down would lack. */
    if ($HAS_EQUALITIES && $correct(&e->work, s->belief, reading, e->filtered, report)) return FAILED;
    copy(s->window.data + NEWEST, reading, $READING);
    copy(s->window.data + NEWEST + $DATA_ENDS, ends, 3 * $SATURATING);
    share_first_input(&s->window);
    return solve_and_record(e, s, e->filtered, 1);
}

/* Whether restrain would have nothing to do. A sample that has had a reading is solved already. */
static int is_free(const State *s) {
    return s->read != 0 || !(s->belief[$BELIEF_OUTSIDE] != 0 || $HAS_LIMITS || $HAS_EQUALITIES);
}

/* Keep the limits at a sample that has no reading. While the prediction is feasible, it is the optimum. */
static int restrain(Estimator *e, State *s, const double *u) {
    copy(s->window.data + NEWEST + $READING_U, u, $HELD);
    share_first_input(&s->window);
    copy(e->predicted, s->belief, $BELIEF);
    if (impose(e, e->predicted, u, 0, $NOTE_CONTRADICTED)) return FAILED;
    if ($needs_solve(e, &s->window, s->belief, e->predicted)) return solve_and_record(e, s, s->belief, 0);
    copy(s->belief, e->predicted, $BELIEF);
    clip(e, s->belief);
    return 0;
}

/* Pass the oldest stage into the arrival cost. `following` is the iterate of the next. */
static int depart(Estimator *e, Window_ *w, const double *following) {
    const int root = $DATA_INTERVAL + $INTERVAL_ROOT;
    double oldest[2 * $ITERATE];
    /* Only Python puts jumps into a window, and only it can take them out. */
    if (w->data[$DATA_INTERVAL + $INTERVAL_DT] == 0 && any(w->data + root, $DATA_FILTERED - root)) return FAILED;
    copy(oldest, w->iterate, $ITERATE);
    copy(oldest + $ITERATE, following, $ITERATE);
    if ($advance(&e->work, w->arrival, w->data, oldest, e->arrival))
        if (fall_back(e) || $stand_in(&e->work, w->arrival, w->data, oldest, e->arrival)) return FAILED;
    copy(w->arrival, e->arrival, $ARRIVAL);
    return 0;
}

/* Move the window on to the state's belief: a new stage comes in, and the oldest leaves. */
static int slide(Estimator *e, State *s, const double *interval, int level) {
    Window_ *w = &s->window;
    double *row = w->data + NEWEST;
    double fresh[$ITERATE];
    copy(row + $DATA_INTERVAL, interval, $INTERVAL);
    row[$DATA_LEVEL] = level;
    copy(fresh, w->iterate + LAST, $ITERATE);
    copy(fresh, s->belief, $STATES);
    clip(e, fresh);
    if (w->data[$DATA_STANDING] != $IDLE && depart(e, w, $STAGES > 1 ? w->iterate + $ITERATE : fresh)) return FAILED;
    if (w->arrival[$BELIEF_REPAIRED] != 0) e->notes |= $NOTE_REPAIRED;
    copy(w->data, w->data + $DATA, NEWEST);
    copy(w->iterate, w->iterate + $ITERATE, LAST);
    copy(row, e->numbers.blank, $DATA);
    copy(row + $READING_U, interval, $HELD);
    share_input(w);
    copy(row + $DATA_FILTERED, fresh, $STATES);
    copy(w->iterate + LAST, fresh, $ITERATE);
    return 0;
}

/* The window's states, turned as the estimate x has been. It returns the number of their sample times. */
static inline int window_states(const State *s, const double *x, double *states) {
    int samples = 0;
    for (int k = 0; k < $STAGES; k++) {
        /* A stage of length zero repeats the next, and is left out. */
        if (k + 1 < $STAGES && s->window.data[k * $DATA + $DATA_INTERVAL + $INTERVAL_DT] == 0) continue;
        for (int i = 0; i < $STATES; i++) *states++ = s->window.iterate[k * $ITERATE + i] - (s->belief[i] - x[i]);
        samples++;
    }
    return samples;
}
