"""MHE's window, the optimisation problem that it poses, and how it slides on."""
