/* At a kink, the slope on each side leads to the other side. So each stage remembers other points, whose tangents cut
 * the linearised window. A cut's record holds its point's distance, its jump in slope, and a nearer point. */

enum { RECORD = 1 + 2 * ITERATE, FIRST_CUT = MOST_ROWS - POINTS };

/* Linearise stage k with its cuts, and add to `offset` what its cost is then too high by. */
static int cut_stage(Search *s, int k, double *offset) {
    Space *space = &s->e->space;
    double own = 0;
    const int failed =
        k_cuts(&s->e->work, space->table + k * TABLE, s->window->data + k * DATA, space->point + k * ITERATE,
               space->scale, space->duals + k * DUALS, space->others + k * POINTS * ITERATE,
               space->wider + k * CUT_TABLE, space->cuts + k * POINTS * RECORD, &own);
    *offset += own;
    return failed;
}

/* The cuts are weighted by the multipliers of the solution before. */
static int solve_cuts(Search *s) {
    double offset = 0;
    for (int k = 0; k < STAGES; k++)
        if (cut_stage(s, k, &offset)) return FAILED;
    if (settle(s, CUT)) return FAILED;
    s->model -= offset;
    return 0;
}

/* Forget all points, and find the multipliers at the iterate. */
static int start_cuts(Search *s) {
    Space *space = &s->e->space;
    for (int k = 0; k < STAGES; k++) {
        for (int j = 0; j < POINTS; j++)
            copy(space->others + (k * POINTS + j) * ITERATE, space->point + k * ITERATE, ITERATE);
        fill(space->sides + k * MOST_ROWS + ROWS, 1, GROUPS);
    }
    fill(space->ages, 0, STAGES * POINTS);
    fill(space->duals, 0, STAGES * DUALS);
    return CUT_WEIGHTED && solve_cuts(s);
}

/* In each stage and group, the point behind takes the place of the one whose cut has not been held for longest. */
static void remember_cut(Space *space) {
    for (int k = 0; k < STAGES; k++)
        for (int group = 0, j = 0; group < GROUPS; group++) {
            double *ages = space->ages + k * POINTS;
            int oldest = j;
            for (const int end = j + CUT_COUNTS[group]; j < end; j++) {
                ages[j] = space->sides[k * MOST_ROWS + FIRST_CUT + j] != 0 ? 0 : ages[j] + 1;
                if (ages[j] > ages[oldest]) oldest = j;
            }
            copy(space->others + (k * POINTS + oldest) * ITERATE, space->last + k * ITERATE, ITERATE);
            ages[oldest] = 0.5;
        }
}

/* Bring nearer those points of held cuts that lie far beyond the last step. It tells whether a cut changed. */
static int draw_in(Search *s) {
    Space *space = &s->e->space;
    double before[ROOM(POINTS * RECORD)], offset = 0;
    int changed = 0;
    for (int k = 0; k < STAGES; k++) {
        double *points = space->others + k * POINTS * ITERATE, *cuts = space->cuts + k * POINTS * RECORD;
        int distant[ROOM(POINTS)], count = 0;
        copy(before, cuts, POINTS * RECORD);
        for (int j = 0; j < POINTS; j++) {
            if (space->sides[k * MOST_ROWS + FIRST_CUT + j] == 0 ||
                !(cuts[j * RECORD] > greater(BUNDLE_NEAR, 100 * s->length)))
                continue;
            distant[count++] = j;
            copy(before + j * RECORD + 1 + ITERATE, points + j * ITERATE, ITERATE);
            copy(points + j * ITERATE, cuts + j * RECORD + 1 + ITERATE, ITERATE);
        }
        if (count) cut_stage(s, k, &offset);
        while (count--) {
            double *jump = before + distant[count] * RECORD + 1;
            const double size = sqrt(dot(jump, jump, ITERATE));
            add(jump, -1, cuts + distant[count] * RECORD + 1, ITERATE);
            const double change = sqrt(dot(jump, jump, ITERATE));
            /* Where several kinks meet, the nearer point may lie across another one. */
            if (!(change < size / 2)) copy(points + distant[count] * ITERATE, jump + ITERATE, ITERATE);
            changed |= change > 1e-10 * size;
        }
    }
    return changed;
}
