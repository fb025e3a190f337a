"""Carrying a state, its sensitivity and its noise over an interval."""
