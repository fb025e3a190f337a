/* The eigenvalues of a plant's Jacobian, by the shifted QR method. */

typedef struct {
    double re, im;
} Complex;

static inline Complex number(double re, double im) {
    const Complex z = {re, im};
    return z;
}

static inline Complex times(Complex a, Complex b) { return number(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re); }

/* a + share * b */
static inline Complex plus(Complex a, double share, Complex b) { return number(a.re + share * b.re, a.im + share * b.im); }

static inline double modulus(Complex z) { return hypot(z.re, z.im); }

static inline Complex conjugate(Complex z) { return number(z.re, -z.im); }

/* The real parts of the matrix come first, and then the imaginary ones. */
static inline Complex entry(const double *M, int i, int j) {
    return number(M[i * $STATES + j], M[($STATES + i) * $STATES + j]);
}

static inline void put(double *M, int i, int j, Complex z) {
    M[i * $STATES + j] = z.re;
    M[($STATES + i) * $STATES + j] = z.im;
}

/* Turn the entries a at (i, j) and b at (k, l) into c* a + s* b and c b - s a. */
static inline void turn(double *M, int i, int j, int k, int l, Complex c, Complex s) {
    const Complex a = entry(M, i, j);
    const Complex b = entry(M, k, l);
    put(M, i, j, plus(times(conjugate(c), a), 1, times(conjugate(s), b)));
    put(M, k, l, plus(times(c, b), -1, times(s, a)));
}

/* A similarity of the leading block: the rotation of rows i and i + 1 that would turn (a, b) into (r, 0). */
static inline void rotate(double *M, int size, int i, Complex a, Complex b) {
    const double length = hypot(modulus(a), modulus(b));
    if (modulus(b) == 0) return;
    const Complex c = number(a.re / length, a.im / length);
    const Complex s = number(b.re / length, b.im / length);
    for (int j = 0; j < size; j++) turn(M, i, j, i + 1, j, c, s);
    for (int j = 0; j < size; j++) turn(M, j, i, j, i + 1, conjugate(c), conjugate(s));
}

/* Rescale the states, so that rounding does not depend on their units. */
static inline void balance(double *M) {
    for (int pass = 0; pass < 5; pass++)
        for (int i = 0; i < $STATES; i++) {
            double row = 0, column = 0;
            for (int j = 0; j < $STATES; j++) row += j == i ? 0 : fabs(M[i * $STATES + j]);
            for (int j = 0; j < $STATES; j++) column += j == i ? 0 : fabs(M[j * $STATES + i]);
            const double factor = row > 0 && column > 0 ? sqrt(row / column) : 1;
            for (int j = 0; j < $STATES; j++) M[i * $STATES + j] /= factor;
            for (int j = 0; j < $STATES; j++) M[j * $STATES + i] *= factor;
        }
}

/* Wilkinson's shift: of the two eigenvalues of the corner that ends at row m, the one nearer to its last entry. */
static inline Complex shift_at(const double *M, int m) {
    const Complex d = entry(M, m, m);
    const Complex half = times(number(0.5, 0), plus(entry(M, m - 1, m - 1), -1, d));
    const Complex z = plus(times(half, half), 1, times(entry(M, m - 1, m), entry(M, m, m - 1)));
    const Complex root = number(sqrt((modulus(z) + z.re) / 2), copysign(sqrt((modulus(z) - z.re) / 2), z.im));
    return plus(plus(d, 1, half), half.re * root.re + half.im * root.im > 0 ? -1 : 1, root);
}

/* Leave the eigenvalues of the real matrix M on its diagonal. M has room for imaginary parts. */
static inline void diagonalize(double *M) {
    fill(M + $STATES * $STATES, 0, $STATES * $STATES);
    balance(M);
    const double negligible = 1e-15 * sqrt(dot(M, M, $STATES * $STATES));
    for (int j = 0; j < $STATES - 2; j++)
        for (int i = $STATES - 2; i > j; i--) rotate(M, $STATES, i, entry(M, i, j), entry(M, i + 1, j));
    for (int m = $STATES - 1; m > 0; m--)
        for (int tries = 1; tries < 100 && modulus(entry(M, m, m - 1)) > negligible; tries++) {
            int top = m - 1;
            while (top > 0 && modulus(entry(M, top, top - 1)) > negligible) top--;
            /* A cycle of states can hold the usual shift in place for ever. */
            const Complex shift = plus(shift_at(M, m), tries % 10 ? 0 : 1, times(number(0.6, 0.7), entry(M, m, m - 1)));
            rotate(M, m + 1, top, plus(entry(M, top, top), -1, shift), entry(M, top + 1, top));
            for (int i = top + 1; i < m; i++) rotate(M, m + 1, i, entry(M, i, i - 1), entry(M, i + 1, i - 1));
        }
}

/* The real parts of the eigenvalues of M, and then their imaginary parts. M is overwritten. */
static inline void eigenvalues(double *M, double *parts) {
    diagonalize(M);
    for (int i = 0; i < $STATES; i++) {
        parts[i] = entry(M, i, i).re;
        parts[$STATES + i] = entry(M, i, i).im;
    }
}
