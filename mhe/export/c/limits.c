/* Moving a belief onto the equalities, and within the limits. Each fails only if the equalities are undefined. */

/* `note` is taken if they contradict the belief. */
static int impose(Estimator *e, double *belief, const double *u, int known, int note) {
    const int found = $HAS_EQUALITIES ? $impose(e, belief, u, known) : $MET;
    if (found == $UNMET) e->notes |= note;
    return found == $UNDEFINED;
}

static int bring_within(Estimator *e, double *belief, const double *u) {
    const int found = $bring_within(e, belief, u);
    if (found == $UNMET) e->notes |= $NOTE_INFEASIBLE;
    return found == $UNDEFINED;
}
