/* The functions that Python calls under jit=True. Each starts from a state that Python holds, and returns its notes.
 * It returns -1 where Python should take the step itself: to hand over to IPOPT, or to name a fault. */

#ifdef _WIN32
#define VISIBLE __declspec(dllexport)
#else
#define VISIBLE __attribute__((visibility("default")))
#endif

/* A row of results: the report, the notes, the number of sample times in the window, and their states. */
typedef struct {
    Report report;
    double t, notes, samples, window[ROOM($STAGES * $STATES)];
} Row;

static int write_row(Estimator *e, const State *s, Row *row) {
    if (!s || show(e, s)) return FAILED;
    row->report = e->report;
    row->t = s->t;
    row->notes = e->notes;
    row->samples = window_states(s, e->report.x, row->window);
    return 0;
}

VISIBLE int kilobytes(void) { return (int)(sizeof(Estimator) / 1024 + 1); }

VISIBLE int read_step(Estimator *e, const State *from, double t, const double *u, const double *y, const double *R,
                      Row *row) {
    e->now = *from;
    begin_call(e);
    if (($READS_INPUT && !u) || take_read(e, t, u, y, R)) return -1;
    return write_row(e, &e->now, row) ? -1 : e->notes;
}

/* The row gets the prediction to show, if that needs no solve. Else its number of samples is negative. */
VISIBLE int move_step(Estimator *e, const State *from, double t, const double *u, double dt, const double *root,
                      Row *row) {
    e->now = *from;
    begin_call(e);
    if (($MOVES_BY_INPUT && !u) || take_move(e, t, u, dt, 1, root)) return -1;
    row->report = e->report;
    if (!is_free(&e->now) || write_row(e, &e->now, row)) row->samples = -1;
    return e->notes;
}

VISIBLE int show_prediction(Estimator *e, const State *from, Row *row) {
    e->now = *from;
    begin_call(e);
    return write_row(e, restrained(e), row) ? -1 : e->notes;
}

/* Take in the rows of a log, each dt after the last. It returns how many it did, and leaves the state after those. */
VISIBLE int run_rows(Estimator *e, const State *from, int count, const double *t, const double *dt, const double *u,
                     const double *y, const double *R, Row *rows) {
    e->now = *from;
    for (int k = 0; k < count; k++) {
        const int steps = $steps(e, dt[k], t[k]);
        if ((dt[k] != 0 && !steps) || (!u && ($READS_INPUT || $MOVES_BY_INPUT))) return k;
        e->saved = e->now;
        begin_call(e);
        const double *own_R = R ? R + k * $NOISES * $NOISES : 0;
        int failed = take_move(e, t[k], e->saved.given != 0 ? e->saved.u : 0, dt[k], steps, 0);
        failed = failed || take_read(e, t[k], u ? u + k * $INPUTS : 0, y + k * $OUTPUTS, own_R);
        if (failed || write_row(e, &e->now, rows + k)) {
            e->now = e->saved;
            return k;
        }
    }
    return count;
}
