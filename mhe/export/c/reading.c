/* Taking in a measurement: missing channels, saturated ones, and the gate. */

/* Keep the limits at a sample that has no reading. */
static int pass_unread(Estimator *e, State *s) {
    double u[ROOM(HELD)], mark[ROOM(MARK)];
    if (is_free(s)) return 0;
    hold_now(e, s, u, mark);
    return restrain(e, s, u);
}

static int cross(Estimator *e, State *s, double dt, const double *root);

/* NaN stops here: a missing channel gets a mask, and noise that is its own alone. R is NULL for the model's. */
static void pack_reading(Estimator *e, const double *y, const double *u, const double *R, double *reading) {
    double *L = e->space.factor, *root = reading + READING_ROOT;
    copy(reading, e->numbers.usual, READING);
    for (int i = 0; i < OUTPUTS; i++) reading[OUTPUTS + i] = !isnan(y[i]), reading[i] = isnan(y[i]) ? 0 : y[i];
    copy(reading + READING_U, u, HELD);
    if (!R && all_finite(y, OUTPUTS)) return;
    copy(L, R ? R : e->numbers.R, NOISES * NOISES);
    for (int i = 0; ADDITIVE && i < NOISES; i++)
        for (int j = 0; j < NOISES && isnan(y[i]); j++) L[i * NOISES + j] = i == j, L[j * NOISES + i] = i == j;
    factor_in_place(L, NOISES);
    for (int j = 0; j < NOISES; root += NOISES - j++) copy(root, L + j * NOISES + j, NOISES - j);
}

/* The belief after a reading, in the work space. An enormous NIS shows outputs that leave each other no doubt. */
static int correct(Estimator *e, const double *reading, double *report) {
    return k_correct(&e->work, e->space.predicted, reading, e->space.filtered, report) ||
           (!ADDITIVE && report[REPORT - 2] > 1e20);
}

/* The same for any reading. One at the end of its range is replaced by the ordinary one that would teach as much.
 * For the channels that may saturate, `ends` gets the side of each, then the end, then the noise's variance. */
static int correct_any(Estimator *e, const double *given, const double *u, const double *R, double *reading,
                       double *report, double *ends) {
    double y[OUTPUTS], on[OUTPUTS], whitened[OUTPUTS], log_std[OUTPUTS], ignored[REPORT];
    double offset[ROOM(SATURATING)], extra[ROOM(SATURATING)], *own = e->space.R;
    for (int i = 0; i < OUTPUTS; i++) {
        const double lower = e->numbers.ranges[i], upper = e->numbers.ranges[OUTPUTS + i];
        on[i] = (given[i] >= upper) - (given[i] <= lower), y[i] = clamp(given[i], lower, upper);
    }
    fill(ends, 0, 3 * SATURATING);
    pack_reading(e, y, u, R, reading);
    if (correct(e, reading, report)) return FAILED;
    if (!SATURATING || !any(on, OUTPUTS)) return 0;

    copy(own, R ? R : e->numbers.R, NOISES * NOISES);
    for (int k = 0; k < SATURATING; k++) {
        const int i = CHANNELS[k];
        ends[k] = on[i], ends[SATURATING + k] = reading[i], ends[2 * SATURATING + k] = own[i * (NOISES + 1)];
    }
    if (k_censored(&e->work, e->space.predicted, reading, report, ends, whitened, log_std, offset, extra))
        return FAILED;
    report[REPORT - 2] = report[REPORT - 1] = 0;
    for (int i = 0; i < OUTPUTS; i++) {
        if (on[i] * report[i] < 0) report[i] = 0;
        if (on[i] == 0) report[REPORT - 2] += whitened[i] * whitened[i];
        report[REPORT - 1] -= (whitened[i] * whitened[i] + reading[OUTPUTS + i] * log(TURN)) / 2 + log_std[i];
    }
    for (int k = 0; k < SATURATING; k++) y[CHANNELS[k]] += offset[k], own[CHANNELS[k] * (NOISES + 1)] += extra[k];
    pack_reading(e, y, u, own, reading);
    return correct(e, reading, ignored);
}

/* Make the channels missing that lie beyond the gate, unless they have done so too often. It tells whether any were. */
static int gate(double *y, const double *report, double *streaks) {
    int rejected = 0;
    for (int i = 0; i < OUTPUTS; i++) {
        if (isnan(y[i])) continue;
        streaks[i] = fabs(report[i] / report[OUTPUTS + i]) > THRESHOLD ? streaks[i] + 1 : 0;
        if (streaks[i] > 0 && streaks[i] <= PATIENCE) y[i] = NAN, rejected = 1;
    }
    return rejected;
}

/* Take in a reading under the state's input. Each time that the gate rejects a channel, it starts again without. */
static int read_sample(Estimator *e, State *s, const double *given, const double *R) {
    double y[OUTPUTS], streaks[OUTPUTS], again[OUTPUTS], reading[READING], report[REPORT],
        *shown = e->report.innovation;
    double u[ROOM(HELD)], mark[ROOM(MARK)], ends[ROOM(3 * SATURATING)];
    const int second = s->read != 0;
    if (s->missed != 0) e->notes |= NOTE_MISSED;
    const int notes = e->notes;
    copy(y, given, OUTPUTS);
    copy(streaks, s->streaks, OUTPUTS);
    s->missed = 0;
    remember(e, s, 0);
    for (int pass = 0; pass <= OUTPUTS; pass++) {
        int seen = 0;
        for (int i = 0; i < OUTPUTS; i++) seen |= !isnan(y[i]);
        if (!seen) return copy(s->streaks, streaks, OUTPUTS), pass_unread(e, s);
        /* A second reading of one state is a sample of its own, an interval of length zero later. */
        if (second && PATIENCE) e->aside = *s;
        if (second && cross(e, s, 0, 0)) return FAILED;
        hold_now(e, s, u, mark);
        copy(e->space.predicted, s->belief, BELIEF);
        if (impose_before(e, e->space.predicted, u, NOTE_CONTRADICTED) ||
            correct_any(e, y, u, R, reading, report, ends))
            return FAILED;
        for (int i = 0; i < 2 * OUTPUTS && !pass; i++) shown[i] = isnan(y[i % OUTPUTS]) ? NAN : report[i];
        copy(again, s->streaks, OUTPUTS);
        if (!PATIENCE || !gate(y, report, pass ? again : streaks)) break;
        for (int i = 0; i < OUTPUTS && !pass; i++) e->report.rejected[i] = isnan(y[i]) && !isnan(given[i]);
        e->notes = notes | NOTE_REJECTED;
        if (second) *s = e->aside;
    }
    copy(shown + 2 * OUTPUTS, report + 2 * OUTPUTS, 2);
    if (e->space.filtered[BELIEF_REPAIRED] != 0) e->notes |= NOTE_REPAIRED;
    copy(s->streaks, streaks, OUTPUTS);
    copy(s->mark, mark, MARK);
    s->read = 1;
    return refine(e, s, reading, ends);
}
