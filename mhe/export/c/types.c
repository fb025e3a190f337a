#include <string.h> /* memmove */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The estimator needs NaN and infinity. Compile this file without -ffast-math, -Ofast and -ffinite-math-only."
#endif

/* An estimator uses only some of the small functions, and its sizes stand in conditions. */
#ifdef __clang__
#pragma clang diagnostic ignored "-Wconstant-logical-operand"
#pragma clang diagnostic ignored "-Wunused-function"
#endif

typedef struct $prefix Estimator;
typedef struct ${prefix}_state State;
typedef struct ${prefix}_report Report;
typedef struct ${prefix}_window Window_;
typedef struct ${prefix}_work Work_;
