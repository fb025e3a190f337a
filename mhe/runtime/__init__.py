"""Running CasADi functions on NumPy arrays at little cost per call."""
