#ifndef PREFIX_H
#define PREFIX_H

#include <math.h>   /* NAN */
#include <stddef.h> /* NULL */

#ifdef __cplusplus
extern "C" {
#endif

@SIZES

/* What update and predict return. A negative result means that the estimator is as it was before the call. */
#define PREFIX_OK 0
#define PREFIX_UNCONVERGED 1 /* The solve stopped short, or an interval was not crossed accurately. */
#define PREFIX_FALLBACK 2    /* The method failed, and a filter step within the bounds stood in. */
#define PREFIX_BAD_INPUT (-1)   /* An argument breaks a rule below, or init has not been called. */
#define PREFIX_NO_ESTIMATE (-2) /* The model overflows or is undefined near the estimate. */

/* All the memory of one estimator. It holds no pointers, so a copy of its bytes is a checkpoint. */
typedef struct prefix prefix;

/* Start from the prior, which holds at the first sample, before its measurement. */
void prefix_init(prefix *e);

/* Take in a measurement; the estimate is then x(k|k).
 * y: a value for each output. NaN is a missing reading, and infinity is bad input.
 * u: a finite value for each input, from this sample on. NULL keeps the last one. */
int prefix_update(prefix *e, const double *y, const double *u);

/* Move to the next sample; the estimate is then x(k+1|k).
 * u: the input that is held over the interval. NULL keeps the last one.
 * dt: the interval's length, which is positive. For a model in discrete time it is a whole number of its steps. */
int prefix_predict(prefix *e, const double *u, double dt);

/* The estimate, its covariance (a symmetric matrix, row by row), and the algebraic states of a DAE.
 * They point into the estimator, and change with it. */
const double *prefix_x(const prefix *e);
const double *prefix_P(const prefix *e);
const double *prefix_z(const prefix *e);

@MEMORY

#ifdef __cplusplus
}
#endif

#endif
