"""The ``mhe`` command."""

from mhe.cli.app import main

__all__ = ["main"]
