/* The functions that the header declares. */

/* The result of a call that has shown this state, or none. After a failure, the state before the call is put back. */
static int end_call(Estimator *e, const State *shown) {
    if (!shown || show(e, shown)) {
        e->now = e->saved;
        return ${PREFIX}_NO_ESTIMATE;
    }
    if (e->notes & ($NOTE_FELL_BACK | $NOTE_CONTRADICTED | $NOTE_INFEASIBLE)) return ${PREFIX}_FALLBACK;
    return e->notes & ($NOTE_MISSED | $NOTE_UNCONVERGED) ? ${PREFIX}_UNCONVERGED : ${PREFIX}_OK;
}

/* Whether the estimator is ready, and has the input that it needs. */
static int can_take(const Estimator *e, const double *u, int needed) {
    return e && e->ready && (u ? all_finite(u, $INPUTS) : e->now.given != 0 || !needed);
}

void ${prefix}_init(Estimator *e) {
    unsigned char *bytes = (unsigned char *)e;
    if (!e) return;
    for (unsigned long i = 0; i < sizeof *e; i++) bytes[i] = 0;
$prior
    e->ready = 1;
}

int ${prefix}_update(Estimator *e, const double *y, const double *u) {
    if (!y || !can_take(e, u, $READS_INPUT)) return ${PREFIX}_BAD_INPUT;
    for (int i = 0; i < $OUTPUTS; i++)
        if (isinf(y[i])) return ${PREFIX}_BAD_INPUT;
    e->saved = e->now;
    begin_call(e);
    return end_call(e, take_read(e, e->now.t, u, y, 0) ? 0 : &e->now);
}

int ${prefix}_predict(Estimator *e, const double *u, double dt) {
    if (!can_take(e, u, $MOVES_BY_INPUT)) return ${PREFIX}_BAD_INPUT;
    const int steps = $steps(e, dt, e->now.t + dt);
    if (!steps) return ${PREFIX}_BAD_INPUT;
    e->saved = e->now;
    begin_call(e);
    return end_call(e, take_move(e, e->now.t + dt, u, dt, steps, 0) ? 0 : restrained(e));
}

const double *${prefix}_x(const Estimator *e) { return e->report.x; }

const double *${prefix}_P(const Estimator *e) { return e->report.P; }

const double *${prefix}_z(const Estimator *e) { return e->report.z; }
