"""Reading a log from a file."""

from collections.abc import Mapping
from os import PathLike

from mhe.errors import DataError
from mhe.logs.log import Log, as_log
from mhe.model.model import Model
from mhe.model.values import no_such


def read_log(path: str | PathLike[str], model: Model, columns: Mapping[str, str] | None = None) -> Log:
    """Read a CSV file. ``columns`` gives the header of each name, ``t`` included, that is not its own."""
    import pandas as pd

    columns = dict(columns or {})
    frame = pd.read_csv(path, skipinitialspace=True, index_col=False).rename(columns=str.strip)

    def take(names: tuple[str, ...]) -> object:
        for name in names:
            if columns.get(name, name) not in frame:
                raise DataError(f"{path} needs the column {no_such(columns.get(name, name), list(frame.columns))}")
        return frame[[columns.get(name, name) for name in names]].to_numpy()

    t = take(("t",)) if "t" in columns or "t" in frame else None
    log = as_log(model, take(model.outputs), take(model.inputs), t)
    truth = [f"{name}_true" for name in model.states]
    return Log(log.t, log.u, log.y, frame[truth].to_numpy() if set(truth) <= set(frame) else None)
