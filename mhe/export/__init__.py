"""An estimator as C: the source that ``export`` writes, and the library that ``jit=True`` runs.

CasADi writes the arithmetic, and ``mhe.translation`` the solver and the other decisions. The files of ``c/`` are
written by hand: they move an estimator's memory from one call to the next, and stand in for LAPACK and SciPy.
"""
