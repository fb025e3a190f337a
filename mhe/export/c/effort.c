/* Choosing the integrator's level for an interval, by comparing it with steps about half as long. */

/* A level's error as a multiple of its tolerance; and for Radau, the fastest mode's rate per interval. */
typedef struct {
    double error, rate;
    int level, flips;
} Trial;

/* The level for an interval, and the one to try first on the next. */
typedef struct {
    int level, hint, accurate, usable, jumps;
} Choice;

/* An interval that is being tried out. `end` is the state after the last trial. */
typedef struct {
    Work *work;
    const double *std;
    double x[STATES], u[ROOM(HELD)], dt, end[STATES];
    Trial last, best;
    int trials;
} Probe;

static Choice accurate_at(int level, int hint) {
    const Choice choice = {level, hint, 1, 1, 0};
    return choice;
}

/* The Jacobian at x, per interval, in the work space's matrices. */
static int slopes_at(Probe *p, const double *x) {
    if (!all_finite(x, STATES) || k_slopes(p->work, x, p->u, p->work->matrices)) return FAILED;
    for (int i = 0; i < STATES * STATES; i++) p->work->matrices[i] *= p->dt;
    return 0;
}

/* Bendixson's bound on how fast a mode of M grows or turns. It returns a bound on their moduli. */
static double bound_modes(const double *M, double *pace) {
    double fastest = 0;
    *pace = -HUGE_VAL;
    for (int i = 0; i < STATES; i++) {
        double growth = 4 * lesser(M[i * STATES + i], 0), turning = 0, sum = 0;
        for (int j = 0; j < STATES; j++) {
            const double a = M[i * STATES + j], b = M[j * STATES + i];
            growth += fabs(a + b), turning += fabs(a - b), sum += fabs(a);
        }
        *pace = greater(*pace, greater(growth, turning) / 2), fastest = greater(fastest, sum);
    }
    return fastest;
}

/* Radau damps each mode that is far faster than its step, even one that grows or swings. This fails if it would. */
static int follow_modes(Probe *p, Trial *trial, int exactly) {
    const double steps = EFFORT_STEPS[trial->level], longest = 1 - pow(1 - 1 / steps, 3);
    double x[STATES], next[STATES], pace, before = 0;
    copy(x, p->x, STATES);
    trial->rate = 0;
    for (int k = 0; k <= EFFORT_STEPS[trial->level]; k++) {
        const double share = k ? pow(k / steps, 3) - pow((k - 1) / steps, 3) : 0, dt = share * p->dt;
        if (k && k_radau(p->work, x, p->u, &dt, next)) return FAILED;
        if (k) copy(x, next, STATES);
        if (slopes_at(p, x)) return FAILED;
        const double rate = exactly ? fastest_mode(p->work->matrices, &pace) : bound_modes(p->work->matrices, &pace);
        if (greater(pace, before) * (exactly ? share : longest) > EFFORT_RESOLVED) return FAILED;
        trial->rate = greater(trial->rate, rate), before = pace;
    }
    return 0;
}

static Trial try_level(Probe *p, int level) {
    const double at = level, loose = EFFORT_SLACK[level], slack = KINKED_RATE ? loose : lesser(loose, 10);
    double errors[3], noise; /* those of the state, of a displacement, and of rates that flip */
    Trial trial = {HUGE_VAL, 0, level, 0};
    p->end[0] = NAN;
    if (!k_probe(p->work, p->x, p->std, p->u, &p->dt, &at, errors, p->end)) {
        if (all_finite(errors, 2)) trial.error = greater((errors[0] + errors[2]) / loose, errors[1] / slack);
        trial.flips = errors[2] > loose;
    }
    const int implicit = level >= EFFORT_IMPLICIT;
    if (implicit && trial.error <= EFFORT_ROUGH && follow_modes(p, &trial, 0) && follow_modes(p, &trial, 1))
        trial.error = HUGE_VAL;
    if (HAS_NOISE && trial.error <= 1 && (implicit || VARYING_NOISE))
        trial.error =
            k_noise(p->work, p->x, p->std, p->u, &p->dt, &at, &noise) ? HUGE_VAL : greater(trial.error, noise / slack);
    if (!p->trials++ || trial.error < p->best.error) p->best = trial;
    return p->last = trial;
}

/* Try the levels above this one, up to the top, until one is accurate. */
static void climb(Probe *p, int level, int top) {
    while (level < top && p->last.error > 1 && !(MAY_JUMP && p->last.flips && p->last.level >= EFFORT_SLIDING)) {
        level += p->trials > 1 && p->last.error > 5 && level + 1 < EFFORT_MANY ? 2 : 1;
        try_level(p, level);
    }
}

/* Whether Radau may do better than the last trial. */
static int stiff(Probe *p) {
    double pace;
    for (int end = 0; end < 2; end++)
        if (slopes_at(p, end ? p->end : p->x) || fastest_mode(p->work->matrices, &pace) > EFFORT_STIFF) return 1;
    return p->last.flips && !MAY_JUMP;
}

/* Go down from a level that is accurate: at once if that saves most of its steps, else on the next interval. */
static Choice eased(Probe *p) {
    const int level = p->last.level;
    const double error = p->last.error * EFFORT_SLACK[level], steps = EFFORT_STEPS[level];
    int lower = level;
    if (level >= EFFORT_IMPLICIT && p->last.rate < 0.8 * EFFORT_STIFF) {
        for (lower = 0; lower < EFFORT_MANY && EFFORT_STEPS[lower] <= p->last.rate / 2;) lower++;
        return accurate_at(level, lower);
    }
    while (lower && lower != EFFORT_IMPLICIT &&
           1.5 * error * pow(steps / EFFORT_STEPS[lower - 1], 4) <= EFFORT_SLACK[lower - 1])
        lower--;
    if (4 * EFFORT_STEPS[lower] > steps) return accurate_at(level, lower < level ? level - 1 : level);
    return try_level(p, lower).error <= 1 ? accurate_at(lower, lower) : accurate_at(level, level - 1);
}

/* The search starts at the hint, and goes down only if it may ease. */
static Choice search_levels(Probe *p, int hint, int ease) {
    p->trials = 0;
    if (try_level(p, hint).error <= 1) return hint && ease ? eased(p) : accurate_at(hint, hint);
    climb(p, hint, EFFORT_MANY);
    const int reached = p->last.level, implicit = reached >= EFFORT_IMPLICIT;
    if (p->last.error > 1 && (implicit || stiff(p))) climb(p, implicit ? reached : EFFORT_IMPLICIT - 1, LEVELS - 1);
    climb(p, implicit ? EFFORT_MANY - 1 : reached, EFFORT_IMPLICIT - 1);
    const Trial best = p->best;
    Choice choice = accurate_at(best.level, best.level);
    if (best.error <= 1) return choice;
    choice.accurate = 0, choice.jumps = isfinite(best.error) && (MAY_JUMP || best.flips);
    if (choice.jumps)
        choice.hint = EFFORT_SLIDING, choice.level = best.level > EFFORT_SLIDING ? best.level : EFFORT_SLIDING;
    else choice.usable = best.error * EFFORT_SLACK[best.level] <= EFFORT_ROUGH;
    return choice;
}

/* One level for all the pieces into which delayed inputs cut an interval. */
static Choice choose(Work *work, const double *x, const double *std, const double *u, double dt, int hint, int ease) {
    Probe p;
    Choice all = accurate_at(0, 0);
    p.work = work, p.std = std;
    for (int again = 0; again < 2; again++) {
        const int from = again ? all.level : hint;
        int lowest = LEVELS;
        all = accurate_at(0, all.hint);
        copy(p.x, x, STATES);
        for (int k = 0; k <= CHANGES; k++) {
            if (!((p.dt = piece(u, dt, k, p.u)) > 0) && (k || dt > 0)) continue;
            const Choice own = search_levels(&p, from, ease && !again);
            if (!again && own.hint > all.hint) all.hint = own.hint;
            if (own.level > all.level) all.level = own.level;
            if (own.level < lowest) lowest = own.level;
            all.accurate &= own.accurate, all.usable &= own.usable, all.jumps |= own.jumps;
            if (all_finite(p.end, STATES)) copy(p.x, p.end, STATES);
        }
        /* Few Radau steps may not do for a piece that took many of RK4. */
        if (lowest >= EFFORT_IMPLICIT || all.level < EFFORT_IMPLICIT) break;
    }
    return all;
}

/* The level for a state A of which nothing else is known, under the input B for the time C. */
static inline void twin_unaided(Call c) {
    Work work;
    const double none[STATES] = {0};
    c.result[0] = choose(&work, c.A, none, c.B, c.C[0], 0, 1).level;
}
