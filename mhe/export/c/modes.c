/* The eigenvalues of a plant's Jacobian, by the shifted QR method. */

typedef struct {
    double re, im;
} Complex;

static Complex number(double re, double im) {
    const Complex z = {re, im};
    return z;
}

static Complex times(Complex a, Complex b) { return number(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re); }

/* a + share * b */
static Complex plus(Complex a, double share, Complex b) { return number(a.re + share * b.re, a.im + share * b.im); }

static double modulus(Complex z) { return hypot(z.re, z.im); }

/* The real parts of the matrix come first, and then the imaginary ones. */
static Complex entry(const double *M, int i, int j) { return number(M[i * STATES + j], M[(STATES + i) * STATES + j]); }

/* Turn two entries (a, b), which lie at these places, into (c* a + s* b, c b - s a). */
static void turn(double *M, int first, int second, Complex c, Complex s) {
    double *im = M + STATES * STATES;
    const Complex a = number(M[first], im[first]), b = number(M[second], im[second]);
    const Complex p = plus(times(number(c.re, -c.im), a), 1, times(number(s.re, -s.im), b));
    const Complex q = plus(times(c, b), -1, times(s, a));
    M[first] = p.re, im[first] = p.im, M[second] = q.re, im[second] = q.im;
}

/* A similarity of the leading block: the rotation of rows i and i + 1 that would turn (a, b) into (r, 0). */
static void rotate(double *M, int size, int i, Complex a, Complex b) {
    const double length = hypot(modulus(a), modulus(b));
    if (modulus(b) == 0) return;
    const Complex c = number(a.re / length, a.im / length), s = number(b.re / length, b.im / length);
    for (int j = 0; j < size; j++) turn(M, i * STATES + j, (i + 1) * STATES + j, c, s);
    for (int j = 0; j < size; j++)
        turn(M, j * STATES + i, j * STATES + i + 1, number(c.re, -c.im), number(s.re, -s.im));
}

/* Rescale the states, so that rounding does not depend on their units. */
static void balance(double *M) {
    for (int pass = 0; pass < 5; pass++)
        for (int i = 0; i < STATES; i++) {
            double row = 0, column = 0;
            for (int j = 0; j < STATES; j++)
                if (j != i) row += fabs(M[i * STATES + j]), column += fabs(M[j * STATES + i]);
            const double factor = row > 0 && column > 0 ? sqrt(row / column) : 1;
            for (int j = 0; j < STATES; j++) M[i * STATES + j] /= factor, M[j * STATES + i] *= factor;
        }
}

/* Wilkinson's shift: of the two eigenvalues of the corner that ends at row m, the one nearer to its last entry. */
static Complex shift_at(const double *M, int m) {
    const Complex d = entry(M, m, m), half = times(number(0.5, 0), plus(entry(M, m - 1, m - 1), -1, d));
    const Complex square = plus(times(half, half), 1, times(entry(M, m - 1, m), entry(M, m, m - 1)));
    const double r = modulus(square);
    const Complex root = number(sqrt((r + square.re) / 2), copysign(sqrt((r - square.re) / 2), square.im));
    return plus(plus(d, 1, half), half.re * root.re + half.im * root.im > 0 ? -1 : 1, root);
}

/* Leave the eigenvalues of the real matrix M on its diagonal. M has room for imaginary parts. */
static void diagonalize(double *M) {
    fill(M + STATES * STATES, 0, STATES * STATES);
    balance(M);
    const double negligible = 1e-15 * sqrt(dot(M, M, STATES * STATES));
    for (int j = 0; j < STATES - 2; j++)
        for (int i = STATES - 2; i > j; i--) rotate(M, STATES, i, entry(M, i, j), entry(M, i + 1, j));
    for (int m = STATES - 1; m > 0; m--)
        for (int tries = 1; tries < 100 && modulus(entry(M, m, m - 1)) > negligible; tries++) {
            int top = m - 1;
            while (top > 0 && modulus(entry(M, top, top - 1)) > negligible) top--;
            /* A cycle of states can hold the usual shift in place for ever. */
            const Complex shift = plus(shift_at(M, m), tries % 10 ? 0 : 1, times(number(0.6, 0.7), entry(M, m, m - 1)));
            rotate(M, m + 1, top, plus(entry(M, top, top), -1, shift), entry(M, top + 1, top));
            for (int i = top + 1; i < m; i++) rotate(M, m + 1, i, entry(M, i, i - 1), entry(M, i + 1, i - 1));
        }
}

/* The largest modulus among the eigenvalues of M, which is overwritten. `pace` gets the fastest growth or turn among
 * the modes that outlast the interval. */
static double fastest_mode(double *M, double *pace) {
    double fastest = 0;
    diagonalize(M);
    *pace = 0;
    for (int i = 0; i < STATES; i++) {
        const Complex mode = entry(M, i, i);
        fastest = greater(fastest, modulus(mode));
        if (mode.re > -EFFORT_GONE) *pace = greater(*pace, greater(mode.re, fabs(mode.im)));
    }
    return fastest;
}
