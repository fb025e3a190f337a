"""The Kalman filter step on arrays, which every estimator runs, and what limits it."""
