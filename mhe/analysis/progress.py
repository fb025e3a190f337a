"""The progress bar, which lives in ``runtime``."""

from mhe.runtime.progress import tracked

__all__ = ["tracked"]
