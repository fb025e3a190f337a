/* What all parts share. A function that returns an int gives FAILED or 0, unless its comment says otherwise.
 * Names in capitals are the model's sizes and settings. A branch on one of them costs nothing where it is zero. */

enum { FAILED = 1 };

/* What a correction reports: the innovations, their standard deviations, the NIS and the log-likelihood. */
enum { NIS = 2 * $OUTPUTS, LIKELIHOOD, REPORT };

/* C has no arrays of length zero. */
#define ROOM(count) ((count) + 1)

static inline void copy(double *to, const double *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

static inline void fill(double *to, double value, int count) {
    for (int i = 0; i < count; i++) to[i] = value;
}

/* to += share * from. A large model spends its time here and in dot, so both let a compiler take four at once. */
static inline void add(double *to, double share, const double *from, int count) {
    const int whole = count - count % 4;
    for (int i = 0; i < whole; i += 4) {
        const double four[] = {from[i], from[i + 1], from[i + 2], from[i + 3]};
        for (int j = 0; j < 4; j++) to[i + j] += share * four[j];
    }
    for (int i = whole; i < count; i++) to[i] += share * from[i];
}

static inline double dot(const double *a, const double *b, int count) {
    const int whole = count - count % 4;
    double sums[4] = {0};
    for (int i = 0; i < whole; i += 4)
        for (int j = 0; j < 4; j++) sums[j] += a[i + j] * b[i + j];
    for (int i = whole; i < count; i++) sums[0] += a[i] * b[i];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* Whether any is other than zero. */
static inline int any(const double *values, int count) {
    for (int i = 0; i < count; i++)
        if (values[i] != 0) return 1;
    return 0;
}

/* Whether all are finite. */
static inline int all_finite(const double *values, int count) {
    for (int i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

/* As fmax and fmin, which pass over a NaN, but without a call. */
static inline double greater(double a, double b) { return isnan(a) ? b : a < b ? b : a; }

static inline double lesser(double a, double b) { return isnan(a) ? b : a > b ? b : a; }

static inline double sign(double value) { return (value > 0) - (value < 0); }

static inline double square(double value) { return value * value; }

static inline double clamp(double value, double lower, double upper) {
    return value < lower ? lower : value > upper ? upper : value;
}

/* The distance to the next larger double. */
static inline double ulp(double value) { return isnan(value) ? 0 : nextafter(fabs(value), HUGE_VAL) - fabs(value); }

/* It stands for each generated function that this estimator has no use for. */
static inline int absent(const void *space, ...) { return space != 0; }
