/* The method of the EKF and the UKF: keep the filter's belief, or move it within the limits. */

static int keep_limits(Estimator *e, State *s, const double *u, int known) {
    return impose(e, s->belief, u, known, NOTE_CONTRADICTED) || (CONSTRAINED && bring_within(e, s->belief, u));
}

/* The UKF's QP correction: each corrected sigma point is kept within the limits. */
static int project_points(Estimator *e, const double *predicted, const double *reading) {
    Space *space = &e->space;
    if (k_points(&e->work, predicted, reading, space->points)) return FAILED;
    for (int k = 0; k < SIGMA_POINTS; k++) {
        copy(space->filtered, space->points + k * STATES, STATES);
        project(e, space->filtered, reading + READING_U);
        copy(space->points + k * STATES, space->filtered, STATES);
    }
    return k_gather(&e->work, predicted, reading, space->points, space->filtered);
}

/* Finish a reading, from the plain filter's beliefs before and after it. */
static int refine(Estimator *e, State *s, const double *reading, const double *ends) {
    (void)ends;
    if (SIGMA_POINTS && project_points(e, e->space.predicted, reading)) return FAILED;
    copy(s->belief, e->space.filtered, BELIEF);
    return keep_limits(e, s, reading + READING_U, 1);
}

/* Whether restrain would have nothing to do. */
static int is_free(const State *s) { return (void)s, !CONSTRAINED && !HAS_EQUALITIES; }

/* Keep the limits at a sample that has no reading. */
static int restrain(Estimator *e, State *s, const double *u) { return keep_limits(e, s, u, 0); }

/* A filter has no window to move on. */
static int slide(Estimator *e, State *s, const double *interval, int level) {
    return (void)e, (void)s, (void)interval, (void)level, 0;
}
