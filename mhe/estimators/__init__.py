"""The estimators, and the handling of time and data that they share."""
