/* Factorisations as loops. Matrices are stored by columns, unless a comment says otherwise. */

/* In place: the lower Cholesky factor of a semidefinite matrix. A pivot lost in rounding gives a zero column. */
static inline void factor_in_place(double *P, int n) {
    for (int j = 0; j < n; j++) {
        double *column = P + j * n;
        const double whole = column[j];
        for (int k = 0; k < j; k++) add(column + j, -P[k * n + j], P + k * n + j, n - j);
        const double pivot = column[j] <= $LOST * whole ? HUGE_VAL : sqrt(column[j]);
        for (int i = 0; i < n; i++) column[i] = i < j ? 0 : column[i] / pivot;
    }
}

/* Apply the reflection that `reflect` has left in row i. */
static inline void mirror(const double *row, int i, int columns, double *other) {
    const double pull = row[columns] * (other[i] + dot(row + i + 1, other + i + 1, columns - i - 1));
    if (pull == 0) return;
    other[i] -= pull;
    add(other + i + 1, -pull, row + i + 1, columns - i - 1);
}

/* In place: the LQ factorisation of a matrix that is stored by rows, with one spare place after each.
 * A row is left with its part of L, then its Householder vector less the leading 1, and then its gain. */
static inline void reflect(double *M, int rows, int columns) {
    for (int i = 0; i < rows && i < columns; i++) {
        double *row = M + i * (columns + 1);
        const double head = row[i];
        const double tail = dot(row + i + 1, row + i + 1, columns - i - 1);
        row[columns] = 0;
        if (tail <= $TINY) continue;
        row[i] = -copysign(sqrt(head * head + tail), head);
        row[columns] = 1 - head / row[i];
        for (int j = i + 1; j < columns; j++) row[j] /= head - row[i];
        for (int k = i + 1; k < rows; k++) mirror(row, i, columns, M + k * (columns + 1));
    }
}

/* Jacobi's rotation, which makes two columns orthogonal. It tells whether they needed it. */
static inline int rotate_apart(double *a, double *b, int n) {
    const double inner = 2 * dot(a, b, n);
    const double first = dot(a, a, n);
    const double second = dot(b, b, n);
    if (!(inner * inner > 1e-30 * first * second + $TINY)) return 0;
    const double gap = second - first;
    const double tangent = inner / (gap + copysign(hypot(gap, inner), gap));
    const double cosine = 1 / sqrt(1 + tangent * tangent);
    for (int i = 0; i < n; i++) {
        const double old = a[i];
        a[i] = cosine * (old - tangent * b[i]);
        b[i] = cosine * (b[i] + tangent * old);
    }
    return 1;
}

/* Make the columns of a square matrix B orthogonal, and leave B B' as it is. */
static inline void orthogonalize(double *B, int n) {
    for (int sweeps = 0, turned = 1; sweeps < 40 && turned; sweeps++) {
        turned = 0;
        for (int i = 0; i < n; i++)
            for (int j = i + 1; j < n; j++) turned |= rotate_apart(B + i * n, B + j * n, n);
    }
}

/* Replace a covariance by its principal axes, as long as their standard deviations. */
static inline void principal_axes(double *P) {
    factor_in_place(P, $STATES);
    orthogonalize(P, $STATES);
}
