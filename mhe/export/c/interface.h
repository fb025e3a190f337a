#ifndef ${PREFIX}_H
#define ${PREFIX}_H

#include <math.h>   /* NAN */
#include <stddef.h> /* NULL */

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of x, u, y and z; the names of their entries, as initialisers that end in a null pointer; and the model's
 * sampling interval. */
$sizes

/* What update and predict return. A negative result means that the estimator is as it was before the call. */
#define ${PREFIX}_OK 0
#define ${PREFIX}_UNCONVERGED 1 /* The solve stopped short, or an interval was not crossed accurately. */
#define ${PREFIX}_FALLBACK 2    /* The method failed, and a filter step within the bounds stood in. */
#define ${PREFIX}_BAD_INPUT (-1)   /* An argument breaks a rule below, or init has not been called. */
#define ${PREFIX}_NO_ESTIMATE (-2) /* The model overflows or is undefined near the estimate. */

/* All the memory of one estimator. It holds no pointers, so a copy of its bytes is a checkpoint. */
struct $prefix;
#ifndef ${PREFIX}_SOURCE /* There, the name may be a variable's. */
typedef struct $prefix $prefix;
#endif

/* Start from the prior, which holds at the first sample, before its measurement. */
void ${prefix}_init(struct $prefix *e);

/* Take in a measurement; the estimate is then x(k|k).
 * y: a value for each output. NaN is a missing reading, and infinity is bad input.
 * u: a finite value for each input, from this sample on. NULL keeps the last one. */
int ${prefix}_update(struct $prefix *e, const double *y, const double *u);

/* Move to the next sample; the estimate is then x(k+1|k).
 * u: the input that is held over the interval. NULL keeps the last one.
 * dt: the interval's length, which is positive. For a model in discrete time it is a whole number of its steps. */
int ${prefix}_predict(struct $prefix *e, const double *u, double dt);

/* The estimate, its covariance (a symmetric matrix, row by row), and the algebraic states of a DAE.
 * They point into the estimator, and change with it. */
const double *${prefix}_x(const struct $prefix *e);
const double *${prefix}_P(const struct $prefix *e);
const double *${prefix}_z(const struct $prefix *e);

$memory

#ifdef __cplusplus
}
#endif

#endif
