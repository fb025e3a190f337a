"""The one choice between algebra that is written out entry by entry, and algebra on whole matrices.

An ``SX`` expression has a node for each multiplication. That is the fastest form while there are few, and it compiles.
An ``MX`` one has a node for each operation on a matrix, so it is built at once at any size, and LAPACK can do the work.
"""

# The two are equally fast at about this many multiplications per factorisation: at 17 states with 4 outputs.
_LARGE = 7000


def is_large(states: int, rows: int) -> bool:
    """For a Kalman step over so many states, with so many rows of readings."""
    return (states + rows) ** 2 * states >= _LARGE


def outruns_loops(states: int, rows: int) -> bool:
    """Whether such a step is faster through LAPACK than in plain loops of C. That is from about 40 states."""
    return (states + rows) ** 2 * states >= 10 * _LARGE


def too_long(multiplications: int) -> bool:
    """Whether one operation on ``SX`` would be too long to write out. A plug-in may ask for any size."""
    return multiplications >= 4 * _LARGE
