"""Working with estimators: simulation, comparison and plots."""
