"""Whether an estimate can be trusted, and if not, what to change."""
