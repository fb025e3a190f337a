/* Crossing an interval, and what a call does to the state. */

/* The integrator's level for the way from a belief. */
static Choice choose_ahead(Estimator *e, const State *s, const double *u, double dt) {
    double std[STATES], changes[ROOM(OUTPOSTS)];
    if (!HAS_PROBE || dt == 0) return accurate_at(0, (int)s->level);
    for (int i = 0; i < STATES; i++) std[i] = sqrt(variance(s->belief, i) + dt / PERIOD * e->numbers.drowned[i]);
    const Choice choice = choose(&e->work, s->belief, std, u, dt, (int)s->level, 1);
    if (!OUTPOSTS || !choice.accurate || k_outposts(&e->work, s->belief, std, u, &dt, e->space.points, changes))
        return choice;
    /* The sigma point at which the slopes differ most may need more than the mean does. */
    int worst = 0;
    for (int k = 1; k < OUTPOSTS; k++) worst = changes[k] > changes[worst] ? k : worst;
    if (!(changes[worst] > 1)) return choice;
    Choice other = choose(&e->work, e->space.points + worst * STATES, std, u, dt, choice.level, 0);
    other.hint = choice.hint;
    return other;
}

/* A part of an interval that is still to be crossed. */
typedef struct {
    double dt, weight;
    int halvings;
} Stretch;

/* Cross an interval at once, or if it is too long for that, by halves. `root` is that of another Q, or NULL. */
static int cross(Estimator *e, State *s, double dt, const double *root) {
    double u[ROOM(HELD)], last[ROOM(HELD)], mark[ROOM(MARK)], interval[INTERVAL], *ahead = e->space.predicted;
    Stretch pending[2 * STEPPING_MOST_HALVINGS + 2] = {{dt, 1, 0}};
    for (int count = 1; count;) { /* Each round ends a stretch, or splits it into shorter ones. */
        Stretch own = pending[--count];
        const double length = hold(e, s, own.dt, own.weight, u);
        if (length < own.dt) {
            const Stretch rest = {own.dt - length, own.weight * own.dt / (own.dt - length), own.halvings};
            pending[count++] = rest;
        }
        copy(mark, s->mark, MARK);
        follow_branch(e, mark, s->belief, u);
        const Choice choice = choose_ahead(e, s, u, length);
        const double level = choice.level;
        const int crossed =
            choice.usable && !(root ? k_predict_given(&e->work, s->belief, u, &length, &level, root, ahead, interval)
                                    : k_predict(&e->work, s->belief, u, &length, &level, ahead, interval));
        int whole = crossed && (choice.accurate || length <= PERIOD * (choice.jumps ? 2 : 1.0 / 32));
        if (MARK && crossed) {
            /* Within an interval, all solves of a DAE start from one guess. So it must not be too long for that. */
            piece(u, length, CHANGES, last);
            whole &= (follow_branch(e, mark, ahead, last) && choice.accurate) || own.halvings > 3;
        }
        if (!whole && CONTINUOUS && own.halvings < STEPPING_MOST_HALVINGS) {
            own.dt = length / 2, own.weight = CHANGES ? u[WEIGHT] : 1, own.halvings++;
            pending[count++] = own, pending[count++] = own;
            continue;
        }
        if (!crossed) return FAILED;
        if (!choice.accurate) e->notes |= NOTE_MISSED, s->missed = 1;
        if (ahead[BELIEF_REPAIRED] != 0) e->notes |= NOTE_REPAIRED;
        copy(s->belief, ahead, BELIEF);
        copy(s->mark, mark, MARK);
        s->read = 0, s->level = choice.hint;
        if (slide(e, s, interval, choice.level) || remember(e, s, length)) return FAILED;
    }
    return 0;
}

/* Forget how the last call went. */
static void begin_call(Estimator *e) {
    fill(e->report.innovation, NAN, REPORT);
    fill(e->report.rejected, 0, OUTPUTS);
    e->report.innovation[REPORT - 1] = e->report.misfit[0] = e->report.misfit[1] = e->notes = 0;
}

static void give_input(State *s, const double *u) {
    if (u) copy(s->u, u, INPUTS), s->given = 1;
}

/* The number of the model's steps in an interval that ends at t. It is zero if the interval cannot be crossed. */
static int count_steps(double dt, double t) {
    const double steps = CONTINUOUS ? 1 : nearbyint(dt / PERIOD);
    if (!(dt > 0 && isfinite(dt) && steps <= TIMELINE_MOST_STEPS)) return 0;
    return CONTINUOUS || fabs(dt - steps * PERIOD) <= TIMELINE_JITTER * PERIOD + 8 * ulp(t) ? (int)steps : 0;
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
        if (cross(e, s, CONTINUOUS ? dt : PERIOD, root)) return FAILED;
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
    double u[ROOM(HELD)], mark[ROOM(MARK)], z[ROOM(ALGEBRAIC)] = {0}, *x = e->report.x;
    if (ALGEBRAIC) hold_now(e, s, u, mark);
    if (ALGEBRAIC && k_algebraic(&e->work, s->belief, u, z)) return FAILED;
    copy(e->report.z, z, ALGEBRAIC);
    copy(e->report.P, s->belief + BELIEF_P, STATES * STATES);
    for (int i = 0; i < STATES; i++) x[i] = s->belief[i] - (WRAPS[i] ? TURN * floor(s->belief[i] / TURN + 0.5) : 0);
    return 0;
}
