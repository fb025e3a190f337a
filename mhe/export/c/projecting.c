/* The method of the EKF and the UKF: keep the filter's belief, or move it within the limits. */

static int keep_limits(Estimator *e, State *s, const double *u, int known) {
    return impose(e, s->belief, u, known, $NOTE_CONTRADICTED) || ($CONSTRAINED && bring_within(e, s->belief, u));
}

/* Finish a reading, from the plain filter's beliefs before and after it. */
static int refine(Estimator *e, State *s, const double *reading, const double *ends) {
    (void)ends;
    if ($CORRECTS_POINTS && !$correct_points(e, e->predicted, e->filtered, reading)) return FAILED;
    copy(s->belief, e->filtered, $BELIEF);
    return keep_limits(e, s, reading + $READING_U, 1);
}

/* Whether restrain would have nothing to do. */
static int is_free(const State *s) { return (void)s, !$CONSTRAINED && !$HAS_EQUALITIES; }

/* Keep the limits at a sample that has no reading. */
static int restrain(Estimator *e, State *s, const double *u) { return keep_limits(e, s, u, 0); }

/* A filter has no window to move on. */
static int slide(Estimator *e, State *s, const double *interval, int level) {
    return (void)e, (void)s, (void)interval, (void)level, 0;
}

static inline int window_states(const State *s, const double *x, double *states) {
    return (void)s, (void)x, (void)states, 0;
}
