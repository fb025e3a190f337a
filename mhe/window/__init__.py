"""The least-squares problem over a window of samples, its arrival cost, and its solvers."""
