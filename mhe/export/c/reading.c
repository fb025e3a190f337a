/* Taking in a measurement: missing channels, saturated ones, and the gate. */

/* Keep the limits at a sample that has no reading. */
static int pass_unread(Estimator *e, State *s) {
    double u[ROOM($HELD)], mark[ROOM($MARK)];
    if (is_free(s)) return 0;
    hold_now(e, s, u, mark);
    return restrain(e, s, u);
}

static int cross(Estimator *e, State *s, double dt, const double *root);

/* NaN stops here: a missing channel gets a mask, and noise that is its own alone. R is NULL for the model's. */
static void pack_reading(Estimator *e, const double *y, const double *u, const double *R, double *reading) {
    copy(reading, e->numbers.usual, $READING);
    for (int i = 0; i < $OUTPUTS; i++) {
        reading[$READING_Y + i] = isnan(y[i]) ? 0 : y[i];
        reading[$READING_SEEN + i] = !isnan(y[i]);
    }
    copy(reading + $READING_U, u, $HELD);
    if (!R && all_finite(y, $OUTPUTS)) return;
    double *L = e->factor;
    double *root = reading + $READING_ROOT;
    copy(L, R ? R : e->numbers.R, $NOISES * $NOISES);
    for (int i = 0; $ADDITIVE && i < $NOISES; i++)
        for (int j = 0; j < $NOISES && isnan(y[i]); j++) {
            L[i * $NOISES + j] = i == j;
            L[j * $NOISES + i] = i == j;
        }
    factor_in_place(L, $NOISES);
    for (int j = 0; j < $NOISES; root += $NOISES - j++) copy(root, L + j * $NOISES + j, $NOISES - j);
}

/* From the predicted belief to the filtered one. An enormous NIS shows outputs that leave each other no doubt. */
static int correct(Estimator *e, const double *reading, double *report) {
    return $correct(&e->work, e->predicted, reading, e->filtered, report) || (!$ADDITIVE && report[NIS] > $SINGULAR);
}

/* The same for any reading. One at the end of its range is replaced by the ordinary one that would teach as much.
 * For the channels that may saturate, `ends` gets the side of each, then the end, then the noise's variance. */
static int correct_any(Estimator *e, const double *given, const double *u, const double *R, double *reading,
                       double *report, double *ends) {
    double y[$OUTPUTS], side[$OUTPUTS], whitened[$OUTPUTS], log_std[$OUTPUTS], ignored[REPORT];
    double offset[ROOM($SATURATING)], extra[ROOM($SATURATING)];
    for (int i = 0; i < $OUTPUTS; i++) {
        const double lower = e->numbers.ranges[i];
        const double upper = e->numbers.ranges[$OUTPUTS + i];
        side[i] = (given[i] >= upper) - (given[i] <= lower);
        y[i] = clamp(given[i], lower, upper);
    }
    fill(ends, 0, 3 * $SATURATING);
    pack_reading(e, y, u, R, reading);
    if (correct(e, reading, report)) return FAILED;
    if (!$SATURATING || !any(side, $OUTPUTS)) return 0;

    copy(e->R, R ? R : e->numbers.R, $NOISES * $NOISES);
    for (int k = 0; k < $SATURATING; k++) {
        ends[k] = side[$CHANNELS[k]];
        ends[$SATURATING + k] = reading[$CHANNELS[k]];
        ends[2 * $SATURATING + k] = e->R[$CHANNELS[k] * ($NOISES + 1)];
    }
    if ($censor(&e->work, e->predicted, reading, report, ends, whitened, log_std, offset, extra)) return FAILED;
    report[NIS] = report[LIKELIHOOD] = 0;
    for (int i = 0; i < $OUTPUTS; i++) {
        if (side[i] * report[i] < 0) report[i] = 0;
        if (side[i] == 0) report[NIS] += square(whitened[i]);
        report[LIKELIHOOD] -= (square(whitened[i]) + reading[$READING_SEEN + i] * log($TURN)) / 2 + log_std[i];
    }
    for (int k = 0; k < $SATURATING; k++) {
        y[$CHANNELS[k]] += offset[k];
        e->R[$CHANNELS[k] * ($NOISES + 1)] += extra[k];
    }
    pack_reading(e, y, u, e->R, reading);
    return correct(e, reading, ignored);
}

/* Make the channels missing that the gate rejects. It tells whether there were any. */
static int pass_gate(Estimator *e, double *y, const double *report, double *streaks, double *rejected) {
    double distances[$OUTPUTS];
    for (int i = 0; i < $OUTPUTS; i++) distances[i] = isnan(y[i]) ? NAN : report[i] / report[$OUTPUTS + i];
    if (!$GATED || !$judge(e, distances, streaks, rejected)) return 0;
    for (int i = 0; i < $OUTPUTS; i++) y[i] = rejected[i] != 0 ? NAN : y[i];
    return 1;
}

/* Take in a reading under the state's input. Each time that the gate rejects a channel, it starts again without.
 * Only the first pass counts for the streaks, and for what is reported of each channel. */
static int read_sample(Estimator *e, State *s, const double *given, const double *R) {
    double y[$OUTPUTS], streaks[$OUTPUTS], again[2 * $OUTPUTS], reading[$READING], report[REPORT];
    double u[ROOM($HELD)], mark[ROOM($MARK)], ends[ROOM(3 * $SATURATING)] = {0};
    const int second = s->read != 0;
    if (s->missed != 0) e->notes |= $NOTE_MISSED;
    const int notes = e->notes;
    copy(y, given, $OUTPUTS);
    copy(streaks, s->streaks, $OUTPUTS);
    s->missed = 0;
    remember(e, s, 0);
    for (int pass = 0;; pass++) {
        int seen = 0;
        for (int i = 0; i < $OUTPUTS; i++) seen |= !isnan(y[i]);
        if (!seen) {
            copy(s->streaks, streaks, $OUTPUTS);
            return pass_unread(e, s);
        }
        /* A second reading of one state is a sample of its own, an interval of length zero later. */
        if (second && $GATED) e->aside = *s;
        if (second && cross(e, s, 0, 0)) return FAILED;
        hold_now(e, s, u, mark);
        copy(e->predicted, s->belief, $BELIEF);
        if ($EQUALITIES_FIRST && impose(e, e->predicted, u, 0, $NOTE_CONTRADICTED)) return FAILED;
        if (correct_any(e, y, u, R, reading, report, ends)) return FAILED;
        for (int i = 0; i < NIS && !pass; i++) e->report.innovation[i] = isnan(y[i % $OUTPUTS]) ? NAN : report[i];
        copy(again, s->streaks, $OUTPUTS);
        if (!pass_gate(e, y, report, pass ? again : streaks, pass ? again + $OUTPUTS : e->report.rejected)) break;
        e->notes = notes | $NOTE_REJECTED;
        if (second) *s = e->aside;
    }
    copy(e->report.innovation + NIS, report + NIS, 2);
    if (e->filtered[$BELIEF_REPAIRED] != 0) e->notes |= $NOTE_REPAIRED;
    copy(s->streaks, streaks, $OUTPUTS);
    copy(s->mark, mark, $MARK);
    s->read = 1;
    return refine(e, s, reading, ends);
}
