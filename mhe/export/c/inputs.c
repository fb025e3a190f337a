/* From the inputs that were given to those that the equations hold: dead time, and the guesses of a DAE. */

enum { PAST_ROW = 1 + $INPUTS };

static void miss_tolerance(Estimator *e, State *s) {
    e->notes |= $NOTE_MISSED;
    s->missed = 1;
}

/* Make room for a row: the two neighbours that were held most briefly become one, with their mean. */
static void merge_briefest(State *s, int rows) {
    double *best = s->past + PAST_ROW;
    double *end = s->past + (rows - 1) * PAST_ROW;
    for (double *row = best; row < end; row += PAST_ROW)
        if (row[0] + row[PAST_ROW] < best[0] + best[PAST_ROW]) best = row;
    best[0] += best[PAST_ROW];
    for (int i = 1; i < PAST_ROW; i++) best[i] += (best[PAST_ROW + i] - best[i]) * best[PAST_ROW] / best[0];
    copy(best + PAST_ROW, best + 2 * PAST_ROW, (int)(end - best) - PAST_ROW);
}

static void append_input(State *s, int rows, double dt) {
    s->past[rows * PAST_ROW] = dt;
    copy(s->past + rows * PAST_ROW + 1, s->u, $INPUTS);
    s->rows = rows + 1;
}

/* Note that the present input has been held for dt, which may be zero. The oldest row holds since for ever. */
static int remember(Estimator *e, State *s, double dt) {
    if (!$DELAYS || s->given == 0) return 0;
    if (s->rows == 0) append_input(s, 0, 0);
    if (dt == 0) return 0;
    int rows = (int)s->rows;
    const double *newest = s->past + (rows - 1) * PAST_ROW;
    int same = newest[0] != 0;
    for (int i = 0; i < $INPUTS; i++) same &= newest[1 + i] == s->u[i];
    if (same) dt += newest[0];
    rows -= same;

    double longest = 0;
    int needed = 1;
    for (int j = 0; j < $DELAYS; j++) longest = greater(longest, e->numbers.delays[j]);
    for (double age = dt; age <= longest && needed <= rows; needed++) age += s->past[(rows - needed) * PAST_ROW];
    int kept = needed + $SPARE - 2 < rows ? needed + $SPARE - 2 : rows;
    if (kept >= $PAST && $HANDS_OVER) return FAILED;
    copy(s->past, s->past + (rows - kept) * PAST_ROW, kept * PAST_ROW);
    if (kept >= $PAST) {
        merge_briefest(s, kept--);
        miss_tolerance(e, s);
    }
    append_input(s, kept, dt);
    return 0;
}

/* The value of delayed input j that acts `at` some time into an interval; or for a step model, its mean over that.
 * `next` is brought forward to the time of its next change. */
static double acting(const Estimator *e, const State *s, int j, double dt, double at, double *next) {
    double start = 0, mean = 0;
    double length = dt, later = dt;
    double value = s->u[$DELAYED[j]];
    for (int i = (int)s->rows; i > 0; i--) {
        const double *row = s->past + (i - 1) * PAST_ROW;
        const double earlier = i > 1 ? row[0] : HUGE_VAL;
        const double slack = $DELAY_SLACK * lesser(lesser(length, earlier), $PERIOD) + $DELAY_ULPS * ulp(s->t);
        double time = start + e->numbers.delays[j];
        time = fabs(time) <= slack ? 0 : time > 0 && fabs(time - dt) <= slack ? dt : time;
        if (time <= at) break;
        if (time < dt) {
            mean += (later - time) / dt * value;
            later = time;
        }
        if (value != row[1 + $DELAYED[j]]) *next = lesser(*next, time);
        start -= earlier;
        length = earlier;
        value = row[1 + $DELAYED[j]];
    }
    return $CONTINUOUS || isinf(dt) ? value : mean + later / dt * value;
}

/* What is held over an interval, or at an instant if dt is zero. It returns for how long: that is less than dt if
 * more changes arrive than an interval has pieces for. Noise that is added, times `weight`, comes at the very end. */
static double hold(const Estimator *e, const State *s, double dt, double weight, double *u) {
    double at = 0, from = 0;
    double *later = u + $WEIGHT + 1;
    copy(u, e->numbers.idle, $HELD);
    copy(u, s->u, $INPUTS);
    for (int k = 0; $DELAYS && k <= $CHANGES; k++) {
        double next = dt;
        double *own = k ? later + (k - 1) * (1 + $DELAYS) : u;
        from = at < dt ? at : from;
        for (int j = 0; j < $DELAYS; j++)
            own[k ? 1 + j : $DELAYED[j]] = acting(e, s, j, dt > 0 ? dt : HUGE_VAL, from, &next);
        if (k) own[0] = greater(next - at, 0);
        at = greater(at, next);
    }
    if (!$CHANGES || dt == 0) return dt;
    for (int k = 0; k < $CHANGES; k++) later[k * (1 + $DELAYS)] /= at;
    u[$WEIGHT] = at == dt ? weight : 0;
    return at;
}

/* Make a held input that of its interval's last piece. */
static void keep_last_piece(double *u) {
    for (int j = 0; $CHANGES && j < $DELAYS; j++) u[$DELAYED[j]] = u[$WEIGHT + $CHANGES * (1 + $DELAYS) - $DELAYS + 1 + j];
}

/* Carry a DAE's last solution to x and u, and put it into u as the guess. It tells whether one solve was enough. */
static int follow_branch(Estimator *e, double *mark, const double *x, double *u) {
    double found[ROOM($MARK)];
    double kept = 1;
    if (!$MARK) return 1;
    if ($follow(&e->work, mark, x, u, found, &kept)) kept = 1;
    else copy(mark, found, $MARK);
    copy(u + $INPUTS, mark + 1 + $STATES + $INPUTS, $WEIGHT - $INPUTS);
    return kept != 0;
}

/* What is held at the state's own time, and the mark that goes with it. */
static void hold_now(Estimator *e, const State *s, double *u, double *mark) {
    hold(e, s, 0, 1, u);
    copy(mark, s->mark, $MARK);
    follow_branch(e, mark, s->belief, u);
}
