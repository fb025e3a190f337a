/* The functions that the header declares. */

/* The result of a call that has shown this state, or none. After a failure, the state before the call is put back. */
static int end_call(Estimator *e, const State *shown) {
    if (!shown || (RAISES && (e->notes & NOTE_FELL_BACK)) || show(e, shown)) {
        e->now = e->saved;
        return PREFIX_NO_ESTIMATE;
    }
    if (e->notes & (NOTE_FELL_BACK | NOTE_CONTRADICTED | NOTE_INFEASIBLE)) return PREFIX_FALLBACK;
    return e->notes & (NOTE_MISSED | NOTE_LIMITED | NOTE_UNSETTLED) ? PREFIX_UNCONVERGED : PREFIX_OK;
}

/* Whether the estimator is ready, and has the input that it needs. */
static int can_take(const Estimator *e, const double *u, int needed) {
    return e && e->ready && (u ? all_finite(u, INPUTS) : e->now.given != 0 || !needed);
}

void prefix_init(prefix *e) {
    unsigned char *bytes = (unsigned char *)e;
    if (!e) return;
    for (unsigned long i = 0; i < sizeof *e; i++) bytes[i] = 0;
    set_prior(e);
    for (int k = STAGES - 2; k >= 0; k--) {
        Window *w = &e->now.window;
        copy(w->data + k * DATA, w->data + (STAGES - 1) * DATA, DATA);
        copy(w->iterate + k * ITERATE, w->iterate + (STAGES - 1) * ITERATE, ITERATE);
        w->data[k * DATA + DATA_STANDING] = STANDING_IDLE;
    }
    e->ready = 1;
}

int prefix_update(prefix *e, const double *y, const double *u) {
    if (!y || !can_take(e, u, READS_INPUT)) return PREFIX_BAD_INPUT;
    for (int i = 0; i < OUTPUTS; i++)
        if (isinf(y[i])) return PREFIX_BAD_INPUT;
    e->saved = e->now;
    begin_call(e);
    return end_call(e, take_read(e, e->now.t, u, y, 0) ? 0 : &e->now);
}

int prefix_predict(prefix *e, const double *u, double dt) {
    if (!can_take(e, u, MOVES_BY_INPUT)) return PREFIX_BAD_INPUT;
    const int steps = count_steps(dt, e->now.t + dt);
    if (!steps) return PREFIX_BAD_INPUT;
    e->saved = e->now;
    begin_call(e);
    return end_call(e, take_move(e, e->now.t + dt, u, dt, steps, 0) ? 0 : restrained(e));
}

const double *prefix_x(const prefix *e) { return e->report.x; }

const double *prefix_P(const prefix *e) { return e->report.P; }

const double *prefix_z(const prefix *e) { return e->report.z; }
