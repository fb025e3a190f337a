"""What an estimator remembers: its state, its clock, the recent past, and checkpoints."""
