/* Solving a linearised window within its limits, by Kalman sweeps until the right rows are held. */

/* A sweep holds no row; or the rows that the sides mark; or those, and the cuts at a model's kinks. */
typedef enum { FREE, HOLDING, CUT } Sweep;

/* One search for a window's minimum. Its tables are in the work space. */
typedef struct {
    Estimator *e;
    const Window *window;
    const double *newest;                       /* the plain filter's belief, which sets the problem's units */
    double cost, offset, infeasibility, limits, readings; /* of the last linearisation */
    double blend[2];                            /* how far a robust loss is taken by weight, and by curvature */
    Sweep sweep;                                /* the last one */
    double length, model;                       /* of its step, and the cost that it expects there */
    int patient;                                /* whether it has all the time that safe steps take */
    int limit;                                  /* the note on what cut the search short */
} Search;

/* The filter along the window. It returns the newest state's change and root. */
static const double *sweep_forward(const Search *s, Sweep sweep) {
    Space *space = &s->e->space;
    Work *work = &s->e->work;
    int failed = k_free_first(work, s->window->arrival, space->point, space->carried);
    for (int k = 0; k < STAGES; k++) {
        double *from = space->carried + k % 2 * CARRIED, *to = space->carried + (k + 1) % 2 * CARRIED;
        double *row = space->table + k * TABLE, *sides = space->sides + k * MOST_ROWS, *kept = space->kept + k * KEPT;
        if (sweep == FREE) failed |= k_free_forward(work, from, row, sides, to, kept);
        else if (sweep == HOLDING) failed |= k_holding_forward(work, from, row, sides, to, kept);
        else failed |= k_cut_forward(work, from, space->wider + k * CUT_TABLE, sides, to, kept);
    }
    return failed ? 0 : space->carried + STAGES % 2 * CARRIED;
}

/* The filter, and then the smoother. The summary gets the step's squared length, its cost, the number of wrong rows,
 * and the squared distance by which hard rows yield. */
static int run_sweep(Search *s, Sweep sweep, double *summary) {
    Space *space = &s->e->space;
    Work *work = &s->e->work;
    const double *u = s->window->data + (STAGES - 1) * DATA + READING_U, *scale = space->scale;
    double passed[2][2 * STATES + 4] = {{0}};
    int failed = !sweep_forward(s, s->sweep = sweep);
    for (int k = STAGES - 1; k >= 0; k--) {
        double *from = passed[(k + 1) % 2], *to = passed[k % 2], *kept = space->kept + k * KEPT;
        double *at = space->point + k * ITERATE, *step = space->step + k * ITERATE,
               *target = space->target + k * ITERATE;
        double *sides = space->sides + k * MOST_ROWS, *wrong = space->wrong + k * MOST_ROWS;
        double *wanted = space->wanted + k * MOST_ROWS, *duals = space->duals + k * DUALS;
        if (sweep == FREE)
            failed |= k_free_backward(work, from, kept, at, sides, scale, u, to, step, target, wrong, wanted);
        else if (sweep == HOLDING)
            failed |= k_holding_backward(work, from, kept, at, sides, scale, u, to, step, target, wrong, wanted);
        else failed |= k_cut_backward(work, from, kept, at, sides, scale, u, to, step, target, wrong, wanted, duals);
    }
    copy(summary, passed[0] + (sweep == CUT ? 2 : 1) * STATES, 4);
    return failed || !isfinite(summary[0] + summary[1]);
}

/* Where many stages in a row lie on a limit, firm rows let go one per sweep. Soft ones let go together. */
static void stiffen(Search *s, Sweep sweep) {
    double summary[4], *sides = s->e->space.sides, *wrong = s->e->space.wrong;
    for (int power = -7; power < 0; power++)
        for (int pass = 0; pass < 6; pass++) {
            const double firmness = pow(10, power);
            for (int i = 0; i < STAGES * MOST_ROWS; i++) sides[i] = firmness * sign(sides[i]);
            if (run_sweep(s, sweep, summary) || summary[2] == 0) break;
            for (int i = 0; i < STAGES * MOST_ROWS; i++) sides[i] += firmness * sign(wrong[i]);
        }
    for (int i = 0; i < STAGES * MOST_ROWS; i++) sides[i] = sign(sides[i]);
}

/* A step of Lawson and Hanson's method on the multipliers, which stay positive. It cannot cycle. */
static void pivot_with_care(Space *space) {
    double least = HUGE_VAL, *sides = space->sides, *wrong = space->wrong, *wanted = space->wanted,
           *forces = space->forces;
    for (int i = 0; i < STAGES * MOST_ROWS; i++)
        if (wrong[i] != 0 && sides[i] != 0) least = lesser(least, wrong[i] = forces[i] / (forces[i] - wanted[i]));
        else if (sides[i] != 0) wrong[i] = NAN;
    for (int i = 0; i < STAGES * MOST_ROWS; i++)
        if (isinf(least)) {
            if (sides[i] == 0) sides[i] = sign(wrong[i]);
            forces[i] = greater(wanted[i], 0);
        } else {
            /* Go toward the multipliers of this solution until the first reaches zero, and let its row go. */
            if (wrong[i] == least) sides[i] = 0;
            forces[i] = sides[i] == 0 ? 0 : greater(forces[i] + least * (wanted[i] - forces[i]), 0);
        }
}

/* All wrong rows change side at once. That is quick but can cycle, so when it stops gaining, care takes over. */
static int settle(Search *s, Sweep sweep) {
    Space *space = &s->e->space;
    const Sweep holding = sweep == CUT ? CUT : HOLDING;
    double summary[4], fewest = HUGE_VAL;
    int patience = 0, careful = 0;
    /* The rows that only cuts have must not count without them. */
    fill(space->wrong, 0, POINTS ? STAGES * MOST_ROWS : 0);
    for (int pass = 0; pass < 40 + 2 * STAGES * (sweep == CUT ? CUT_ROWS : ROWS); pass++) {
        if (run_sweep(s, sweep, summary)) return FAILED;
        s->length = sqrt(summary[0]), s->model = summary[1];
        if (summary[2] == 0) return summary[3] > 1e-10;
        patience = summary[2] < fewest ? 3 : patience - 1, fewest = lesser(fewest, summary[2]);
        if (pass == PIVOTING_SLOW && STAGES > PIVOTING_LONG) {
            stiffen(s, holding);
            fewest = HUGE_VAL, careful = 0;
        } else if (!careful && patience > 0) {
            for (int i = 0; i < STAGES * MOST_ROWS; i++) space->sides[i] += sign(space->wrong[i]);
        } else {
            if (!careful++) fill(space->forces, 0, STAGES * MOST_ROWS);
            pivot_with_care(space);
        }
        sweep = holding == CUT || any(space->sides, STAGES * MOST_ROWS) ? holding : FREE;
    }
    return FAILED;
}
