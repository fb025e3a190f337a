"""The solvers of the window problem, from the outside in:

- ``solver.py`` puts them together: a local solve, then ``multistart.py``, then ``propagation.py``.
- ``local.py`` finds a local minimum by SQP, by ``ipopt.py``, or by one after the other.
- ``sqp.py`` has the SQP loop: ``linearization.py``, a QP, ``termination.py`` and ``line_search.py``.
- ``active_set.py`` solves the QP by Riccati recursions, which are in ``elimination.py`` and ``dense.py``.
- ``bundle.py`` and ``cuts.py`` add cutting planes to the QP at a kink.
"""
