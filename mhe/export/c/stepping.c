/* Crossing an interval, and what a call does to the state. */

/* The level for a state A of which nothing else is known, under the input B for the time C. */
static inline void twin_level(Call c) {
    Detached space;
    c.result[0] = $unaided(&space, c.A, c.B, c.C[0]);
}

/* A part of an interval that is still to be crossed. */
typedef struct {
    double dt, weight;
    int halvings;
} Stretch;

/* Cross an interval at once, or if it is too long for that, by halves. `root` is that of another Q, or NULL. */
static int cross(Estimator *e, State *s, double dt, const double *root) {
    double u[ROOM($HELD)], mark[ROOM($MARK)], interval[$INTERVAL];
    double *ahead = e->predicted;
    Stretch pending[2 * $MOST_HALVINGS + 2] = {{dt, 1, 0}};
    for (int count = 1; count;) { /* Each round ends a stretch, or splits it into shorter ones. */
        const Stretch own = pending[--count];
        const double length = hold(e, s, own.dt, own.weight, u);
        const Stretch half = {length / 2, $CHANGES ? u[$WEIGHT] : 1, own.halvings + 1};
        if (length < own.dt) {
            const Stretch rest = {own.dt - length, own.weight * own.dt / (own.dt - length), own.halvings};
            pending[count++] = rest;
        }
        copy(mark, s->mark, $MARK);
        follow_branch(e, mark, s->belief, u);
        Choice_ choice = $choose(e, s->belief, e->numbers.drowned, u, length, (int)s->level);
        const double level = choice.level;
        if (choice.usable)
            choice.usable = !(root ? $predict_given(&e->work, s->belief, u, &length, &level, root, ahead, interval)
                                   : $predict(&e->work, s->belief, u, &length, &level, ahead, interval));
        choice.accurate &= choice.usable;
        keep_last_piece(u);
        const int same_branch = !choice.usable || follow_branch(e, mark, ahead, u);
        if ($must_halve(e, choice, length, own.halvings, same_branch)) {
            pending[count++] = half;
            pending[count++] = half;
            continue;
        }
        if (!choice.usable) return FAILED;
        if (!choice.accurate) miss_tolerance(e, s);
        if (ahead[$BELIEF_REPAIRED] != 0) e->notes |= $NOTE_REPAIRED;
        copy(s->belief, ahead, $BELIEF);
        copy(s->mark, mark, $MARK);
        s->read = 0;
        s->level = choice.hint;
        if (slide(e, s, interval, choice.level) || remember(e, s, length)) return FAILED;
    }
    return 0;
}

/* Forget how the last call went. */
static void begin_call(Estimator *e) {
    fill(e->report.innovation, NAN, REPORT);
    fill(e->report.rejected, 0, $OUTPUTS);
    e->report.innovation[LIKELIHOOD] = e->report.iterations = e->report.readings = e->report.status = 0;
    e->report.cost = e->report.local_cost = NAN;
    e->notes = 0;
}

static void give_input(State *s, const double *u) {
    if (!u) return;
    copy(s->u, u, $INPUTS);
    s->given = 1;
}

/* Move on to the time t, over so many steps or one interval. */
static int take_move(Estimator *e, double t, const double *u, double dt, int steps, const double *root) {
    State *s = &e->now;
    for (int k = 0; k < steps; k++) {
        if (s->given == 0) give_input(s, u);
        /* A sample that is left without a reading keeps its limits, under its own input. */
        if (s->read == 0 && pass_unread(e, s)) return FAILED;
        give_input(s, u);
        s->t = t;
        if (cross(e, s, $CONTINUOUS ? dt : $PERIOD, root)) return FAILED;
    }
    return 0;
}

static int take_read(Estimator *e, double t, const double *u, const double *y, const double *R) {
    give_input(&e->now, u);
    e->now.t = t;
    return read_sample(e, &e->now, y, R);
}

/* The state to show for a prediction, or NULL. Limits shape it, but not the one that the next reading corrects. */
static const State *restrained(Estimator *e) {
    if (is_free(&e->now)) return &e->now;
    e->aside = e->now;
    return pass_unread(e, &e->aside) ? 0 : &e->aside;
}

/* Put a state's estimate into the report, with its angles within half a turn of zero. */
static int show(Estimator *e, const State *s) {
    double u[ROOM($HELD)], mark[ROOM($MARK)], z[ROOM($ALGEBRAIC)] = {0};
    if ($ALGEBRAIC) hold_now(e, s, u, mark);
    if ($ALGEBRAIC && $algebraic(&e->work, s->belief, u, z)) return FAILED;
    copy(e->report.z, z, $ALGEBRAIC);
    copy(e->report.P, s->belief + $BELIEF_P, $STATES * $STATES);
    for (int i = 0; i < $STATES; i++)
        e->report.x[i] = s->belief[i] - ($WRAPS[i] ? $TURN * floor(s->belief[i] / $TURN + 0.5) : 0);
    return 0;
}
