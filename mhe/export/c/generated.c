#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wconversion"
#pragma GCC diagnostic ignored "-Wmissing-braces"
#pragma GCC diagnostic ignored "-Wmissing-field-initializers"
#pragma GCC diagnostic ignored "-Wshadow"
#pragma GCC diagnostic ignored "-Wunused-but-set-variable"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-variable"
#endif

/* The model, its derivatives and the filter's algebra, as CasADi has written them out. */
#define CASADI_SYMBOL_EXPORT static inline
#define fmax greater
#define fmin lesser
$kernels

/* The work space of a routine that one of CasADi's functions calls. */
typedef struct {
    Work_ work;
    $detached
} Detached;

/* The solver and the other decisions, translated from the Python functions that the comments name. */
$routines
#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif
