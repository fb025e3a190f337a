"""An estimator as C: the source that ``export`` writes, and the library that ``jit=True`` runs.

The arithmetic is generated from the CasADi functions that Python runs. The decisions around it are written by hand, in
the files of ``c/``, each of which follows the Python module of the same name or job.
"""
