"""The solvers of the window problem. ``solver.py`` puts them together, and ``sqp.py`` has the loop of ``riccati``."""
