/* Judging a window's saturated readings again, in the light of all its other readings. */

/* The covariance of each stage's state given the whole window. */
static int find_spreads(Estimator *e, const Window *w, const double *newest) {
    Space *space = &e->space;
    double *root = space->carried, *next = root + CARRIED;
    int failed = 0;
    search_from(e, w, newest, w->iterate, 0);
    copy(root, w->arrival + BELIEF_ROOT, CARRIED - STATES);
    for (int k = 0; k < STAGES; k++) {
        failed |= k_spread_forward(&e->work, root, space->table + k * TABLE, next, space->kept + k * KEPT);
        copy(root, next, CARRIED - STATES);
    }
    fill(root, 0, CARRIED);
    for (int i = 0, place = 0; i < STATES; place += STATES - i++) root[place] = 1;
    for (int k = STAGES - 1; k >= 0; k--) {
        failed |= k_spread_backward(&e->work, root, space->kept + k * KEPT, next, space->spreads + k * STATES * STATES);
        copy(root, next, CARRIED - STATES);
    }
    return failed;
}

/* Put the saturated readings, revised by this share, into the trial window. It returns the largest change. */
static double revise_readings(Estimator *e, const Window *w, double share) {
    double largest = 0, change = 0;
    e->space.trial = *w;
    for (int k = 0; k < STAGES; k++) {
        if (!any(w->data + k * DATA + DATA_ENDS, 3 * SATURATING)) continue;
        if (k_revise(&e->work, w->data + k * DATA, w->iterate + k * ITERATE, e->space.spreads + k * STATES * STATES,
                     &share, e->space.trial.data + k * DATA, &change))
            return NAN;
        largest = greater(largest, change);
    }
    return largest;
}

static void revise(Estimator *e, Window *w, const double *newest, Solution *solution) {
    double share = 1, before = HUGE_VAL;
    int saturated = 0;
    for (int k = 0; k < STAGES; k++) saturated |= any(w->data + k * DATA + DATA_ENDS, 3 * SATURATING);
    for (int pass = 0; saturated && pass < WINDOWING_REVISIONS && !find_spreads(e, w, newest); pass++) {
        const double change = revise_readings(e, w, 1);
        if (!(change >= REVISING_SETTLED)) return;
        /* Readings of nearly the same state all let go at once, and then all hold at once. */
        share = change < 0.8 * before ? share : greater(share / 2, 0.1), before = change;
        if (isnan(revise_readings(e, w, share)) || adopt_trial(e, w, newest, HUGE_VAL, solution)) return;
    }
}
