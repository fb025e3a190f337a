/* The functions that Python calls under jit=True. Each starts from a state that Python holds, and returns its notes.
 * It returns -1 where Python should take the step itself: to hand over to IPOPT, or to name a fault. */

#ifdef _WIN32
#define VISIBLE __declspec(dllexport)
#else
#define VISIBLE __attribute__((visibility("default")))
#endif

/* A row of results: the report, the notes, the number of sample times in the window, and their states. */
typedef struct {
    struct prefix_report report;
    double t, notes, samples, window[ROOM(STAGES * STATES)];
} Row;

static int notes_unless(const Estimator *e, int failed) {
    return failed || (e->notes & (NOTE_STUCK | NOTE_FELL_BACK)) ? -1 : e->notes;
}

static int write_row(Estimator *e, const State *s, Row *row) {
    int samples = 0;
    if (!s || show(e, s)) return FAILED;
    /* A stage of length zero repeats the next, and is left out. */
    for (int k = 0; k < STAGES; k++) {
        if (k + 1 < STAGES && s->window.data[k * DATA + DATA_INTERVAL + INTERVAL_DT] == 0) continue;
        double *x = row->window + STATES * samples++;
        for (int i = 0; i < STATES; i++) x[i] = s->window.iterate[k * ITERATE + i] - (s->belief[i] - e->report.x[i]);
    }
    row->report = e->report, row->t = s->t, row->notes = e->notes, row->samples = samples;
    return 0;
}

VISIBLE int kilobytes(void) { return (int)(sizeof(Estimator) / 1024 + 1); }

VISIBLE int read_step(Estimator *e, const State *from, double t, const double *u, const double *y, const double *R,
                      Row *row) {
    e->now = *from;
    begin_call(e);
    return notes_unless(e, (READS_INPUT && !u) || take_read(e, t, u, y, R) || write_row(e, &e->now, row));
}

/* The row gets the prediction to show, if that needs no solve. Else its number of samples is negative. */
VISIBLE int move_step(Estimator *e, const State *from, double t, const double *u, double dt, const double *root,
                      Row *row) {
    e->now = *from;
    begin_call(e);
    if ((MOVES_BY_INPUT && !u) || take_move(e, t, u, dt, 1, root)) return -1;
    row->report = e->report;
    if (!is_free(&e->now) || write_row(e, &e->now, row)) row->samples = -1;
    return notes_unless(e, 0);
}

VISIBLE int show_prediction(Estimator *e, const State *from, Row *row) {
    e->now = *from;
    begin_call(e);
    return notes_unless(e, write_row(e, restrained(e), row));
}

/* Take in the rows of a log, each dt after the last. It returns how many it did, and leaves the state after those. */
VISIBLE int run_rows(Estimator *e, const State *from, int count, const double *t, const double *dt, const double *u,
                     const double *y, const double *R, Row *rows) {
    e->now = *from;
    for (int k = 0; k < count; k++) {
        const int steps = count_steps(dt[k], t[k]);
        if ((dt[k] != 0 && !steps) || (!u && (READS_INPUT || MOVES_BY_INPUT))) return k;
        e->saved = e->now;
        begin_call(e);
        const int failed = take_move(e, t[k], e->saved.given != 0 ? e->saved.u : 0, dt[k], steps, 0) ||
                           take_read(e, t[k], u ? u + k * INPUTS : 0, y + k * OUTPUTS, R ? R + k * NOISES * NOISES : 0);
        if (notes_unless(e, failed || write_row(e, &e->now, rows + k)) < 0) return e->now = e->saved, k;
    }
    return count;
}
