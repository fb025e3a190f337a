"""Logs and estimates as CSV, with every digit kept."""

import csv
from collections.abc import Iterable
from typing import IO

import numpy as np

from mhe.errors import DataError
from mhe.log import Log
from mhe.model.model import Model
from mhe.results import Estimate, headers


def write_log(file: IO[str], log: Log, model: Model) -> None:
    """The columns are ``t``, the inputs, the outputs, each true state as ``<state>_true``, and any ``<output>_std``."""
    names = ["t", *model.inputs, *model.outputs, *(f"{name}_true" for name in model.states)]
    parts = [part for part in (log.t, log.u, log.y, log.x) if part is not None]
    if log.R is not None:
        if log.R.ndim == 3:
            raise DataError("A log file has no columns for a matrix R. Give the log variances instead.")
        names += [f"{name}_std" for name in model.v_names]
        parts.append(np.sqrt(np.where(log.R > 0, log.R, np.nan)))
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_inert, names))
    writer.writerows(np.column_stack(parts).tolist())


def write_estimates(file: IO[str], estimates: Iterable[Estimate], model: Model) -> None:
    """The columns of ``Trajectory.to_frame``, each row written as it comes."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_inert, headers(model)))
    writer.writerows([it.t, *it.x.tolist(), *it.z.tolist(), *it.std.tolist(), it.status] for it in estimates)


def _inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
