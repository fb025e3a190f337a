/* Looking for a lower minimum than the one that the warm start leads to. */

/* A start for so many of the last stages: the first one's state and noise. The lower its promise, the better. */
typedef struct {
    double promise, from[STATES + DISTURBANCES];
    int stages;
} Start;

/* The best starts of one family, in their order. */
typedef struct {
    Start *starts;
    int count, most, screened;
} Family;

/* Roll a start through the model, into the work space's target. `sums` gets how far its readings bend away from what
 * the linearisation predicts, their misfit, and the misfit that was expected. */
static int roll(Estimator *e, const Window *w, const Start *start, double *sums) {
    const double calm[ROOM(DISTURBANCES)] = {0};
    const int first = STAGES - start->stages;
    double carried[2 * STATES], next[2 * STATES], own[3];
    copy(e->space.target, w->iterate, UNKNOWNS);
    copy(carried, start->from, STATES);
    clip(e, carried);
    for (int i = 0; i < STATES; i++) carried[STATES + i] = carried[i] - w->iterate[first * ITERATE + i];
    fill(sums, 0, 3);
    for (int k = first; k < STAGES; k++) {
        if (k_roll(&e->work, carried, k == first ? start->from + STATES : calm, w->data + k * DATA,
                   w->iterate + k * ITERATE, e->space.table + k * TABLE, next, e->space.target + k * ITERATE, own))
            return FAILED;
        copy(carried, next, 2 * STATES);
        add(sums, 1, own, 3);
    }
    return 0;
}

/* Try the starts that lie along one direction from the centre. The direction covers the entries from `first` on. */
static void try_direction(Estimator *e, const Window *w, Family *family, const Start *centre, double side,
                          const double *direction, int first, int count) {
    for (int r = 0; r < RADII; r++) {
        const double radius = STARTS_RADII[r];
        double sums[3];
        Start start = *centre;
        add(start.from + first, side * radius, direction, count);
        if (roll(e, w, &start, sums)) continue;
        /* Another minimum takes a bend that is not small beside the cost of going there. */
        if (family->screened && sums[0] <= radius * radius / 3) return;
        if (!isfinite(sums[0]) || !all_finite(e->space.target, UNKNOWNS)) continue;
        start.promise = sums[1] / (sums[2] + 1);
        int place = family->count < family->most ? family->count++ : family->most;
        for (; place > 0 && start.promise < family->starts[place - 1].promise; place--)
            if (place < family->most) family->starts[place] = family->starts[place - 1];
        if (place < family->most) family->starts[place] = start;
    }
}

/* How many of these sizes come after the one at i, in rising order. */
static int larger(const double *sizes, int count, int i) {
    int found = 0;
    for (int j = 0; j < count; j++) found += sizes[j] > sizes[i] || (sizes[j] == sizes[i] && j > i);
    return found;
}

/* Move the first state along the principal axes of the arrival cost. */
static void try_axes(Estimator *e, const Window *w, Family *family) {
    double variances[STATES], *axes = e->work.matrices, *scale = e->space.scale;
    Start centre = {0, {0}, STAGES};
    copy(centre.from, w->arrival, STATES);
    for (int j = 0; j < STATES; j++)
        for (int i = 0; i < STATES; i++) axes[j * STATES + i] = root_entry(w->arrival, i, j) / scale[i];
    orthogonalize(axes, STATES);
    for (int j = 0; j < STATES; j++) {
        variances[j] = dot(axes + j * STATES, axes + j * STATES, STATES);
        for (int i = 0; i < STATES; i++) axes[j * STATES + i] *= scale[i];
    }
    for (int side = 1; side >= -1; side -= 2)
        for (int j = 0; j < STATES; j++)
            if (variances[j] > 1e-12 && larger(variances, STATES, j) < AXES)
                try_direction(e, w, family, &centre, side, axes + j * STATES, 0, STATES);
}

/* Kick the state so many stages from the end, by the noises that move it most. */
static void try_kicks(Estimator *e, const Window *w, Family *family, int stages) {
    const double one = 1, *G = e->space.table + (STAGES - stages) * TABLE + TABLE_G;
    double sizes[ROOM(DISTURBANCES)] = {0};
    Start centre = {0, {0}, stages};
    copy(centre.from, w->iterate + (STAGES - stages) * ITERATE, STATES);
    for (int i = 0; i < G_ENTRIES; i++) sizes[G_COLUMNS[i]] += pow(G[i] / e->space.scale[G_ROWS[i]], 2);
    for (int side = 1; side >= -1; side -= 2)
        for (int j = 0; j < DISTURBANCES; j++)
            if (larger(sizes, DISTURBANCES, j) < AXES) try_direction(e, w, family, &centre, side, &one, STATES + j, 1);
}

/* The starts that may lead to another minimum. It returns their number. */
static int find_starts(Estimator *e, const Window *w, const double *newest, Start *starts) {
    if (at_a_jump(w)) return 0;
    const Search s = search_from(e, w, newest, w->iterate, 0);
    /* A loss or a constraint can have several minima of its own, and then straight paths count too. */
    Family family = {starts, 0, FIRST_STARTS, CONVEX && !(CURVED_LIMITS && s.limits > 0)};
    try_axes(e, w, &family);
    for (int i = 0; i < TAILS && STARTS_TAILS[i] < STAGES; i++) {
        family.starts += family.count, family.count = 0, family.most = KICKED_STARTS;
        try_kicks(e, w, &family, STARTS_TAILS[i] + 1);
    }
    return (int)(family.starts - starts) + family.count;
}

/* Solve roughly from each start, and finish the best. It tells whether that is lower, and has taken over. */
static int find_lower(Estimator *e, Window *w, const double *newest, const Start *starts, int count,
                      Solution *solution) {
    const double before = solution->squares;
    double lowest = HUGE_VAL, sums[3];
    if (count) e->space.trial = *w;
    for (int i = 0; i < count; i++) {
        roll(e, w, starts + i, sums);
        Search s = search_from(e, w, newest, e->space.target, 1);
        if (iterate(&s, RICCATI_ROUGH[0], (int)RICCATI_ROUGH[1], 0) || !(2 * (s.model + s.offset) < lowest)) continue;
        lowest = 2 * (s.model + s.offset);
        copy(e->space.trial.iterate, e->space.target, UNKNOWNS);
    }
    if (lowest > before - RESTARTS_GAIN || adopt_trial(e, w, newest, before - RESTARTS_GAIN, solution)) return 0;
    e->notes |= NOTE_RESTARTED, e->report.lowered[0] = before / 2, e->report.lowered[1] = solution->squares / 2;
    return 1;
}

/* What a chi-square variable exceeds about once in 200. */
static double allowed(double readings) { return readings + 3.6 * sqrt(readings) + 3.5; }

/* A look comes at once when the fit gets worse than chance allows, and otherwise as a routine that thins out. */
static void reconsider(Estimator *e, Window *w, const double *newest, Solution *solution) {
    const double squares = solution->squares;
    const double surprise = greater(squares / allowed(solution->readings), (squares - w->squares) / allowed(OUTPUTS));
    Start starts[ROOM(FIRST_STARTS + TAILS * KICKED_STARTS)];
    w->squares = squares;
    if (w->wait >= 1 && surprise <= w->alarm) {
        w->wait--, w->alarm *= w->alarm > 1 ? DOUBT_FADING : 1;
        return;
    }
    const int count = find_starts(e, w, newest, starts);
    if (find_lower(e, w, newest, starts, count, solution)) {
        w->wait = 0, w->pause = FIRST_PAUSE, w->alarm = 1, w->squares = solution->squares;
        return;
    }
    /* One outlier must not silence the alarm for long, so its level rises in steps. */
    if (surprise > w->alarm) w->alarm = lesser(2 * surprise, 4 * w->alarm);
    if (w->wait >= 1) w->wait--;
    else w->wait = w->pause = lesser(w->pause * (count ? DOUBT_IN_VAIN : DOUBT_STRAIGHT), DOUBT_LONGEST);
}
