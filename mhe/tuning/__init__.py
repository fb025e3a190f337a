"""Fitting a model's parameters and noises to a log, by maximum likelihood."""
