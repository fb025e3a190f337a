/* What the generated functions of a large model call, where in Python they call LAPACK. */

/* A has so many rows and columns, and the result has `width` columns. B and C may be absent. */
typedef struct {
    int rows, columns, width;
    const double *A, *B, *C;
    double *result, *spare;
} Call;

static inline void twin_product(Call c) {
    fill(c.result, 0, c.rows * c.width);
    for (int j = 0; j < c.width; j++)
        for (int k = 0; k < c.columns; k++)
            add(c.result + j * c.rows, c.B[j * c.columns + k], c.A + k * c.rows, c.rows);
}

/* A A' */
static inline void twin_square(Call c) {
    fill(c.result, 0, c.rows * c.rows);
    for (int j = 0; j < c.rows; j++)
        for (int k = 0; k < c.columns; k++) add(c.result + j * c.rows, c.A[k * c.rows + j], c.A + k * c.rows, c.rows);
}

/* A X = B. A row whose pivot is no larger than its entry in C gives zeros. */
static inline void twin_solve_lower(Call c) {
    copy(c.result, c.B, c.rows * c.width);
    for (double *x = c.result; x < c.result + c.rows * c.width; x += c.rows)
        for (int i = 0; i < c.rows; i++) {
            const double *column = c.A + i * c.rows;
            x[i] = c.C && fabs(column[i]) <= c.C[i] ? 0 : x[i] / column[i];
            add(x + i + 1, -x[i], column + i + 1, c.rows - i - 1);
        }
}

static inline void twin_cholesky(Call c) {
    copy(c.result, c.A, c.rows * c.rows);
    factor_in_place(c.result, c.rows);
}

/* A, as `reflect` leaves it. */
static inline void twin_reflections(Call c) {
    for (int i = 0; i < c.rows; i++)
        for (int j = 0; j < c.columns; j++) c.result[i * (c.columns + 1) + j] = c.A[j * c.rows + i];
    reflect(c.result, c.rows, c.columns);
}

/* B, with the reflections in A undone. */
static inline void twin_restore(Call c) {
    const int length = c.rows - 1;
    copy(c.result, c.B, length * c.width);
    for (int j = 0; j < c.width; j++)
        for (int i = c.columns - 1; i >= 0; i--) mirror(c.A + i * c.rows, i, length, c.result + j * length);
}

/* A lower-triangular root of A A'. */
static inline void twin_triangular(Call c) {
    double *L = c.result;
    c.result = c.spare;
    twin_reflections(c);
    for (int j = 0; j < c.rows; j++)
        for (int i = 0; i < c.rows; i++)
            L[j * c.rows + i] = j <= i && j < c.columns ? c.spare[i * (c.columns + 1) + j] : 0;
}

/* The symmetric root of A A'. */
static inline void twin_symmetric_root(Call c) {
    copy(c.spare, c.A, c.rows * c.rows);
    orthogonalize(c.spare, c.rows);
    for (double *axis = c.spare; axis < c.spare + c.rows * c.rows; axis += c.rows) {
        const double length = sqrt(dot(axis, axis, c.rows));
        for (int i = 0; i < c.rows; i++) axis[i] = length == 0 ? 0 : axis[i] / sqrt(length);
    }
    c.A = c.spare;
    twin_square(c);
}

static inline void twin_level(Call c);
