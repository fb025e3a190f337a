"""One thing that a check has found."""

from typing import Literal, NamedTuple

Level = Literal["ok", "note", "problem"]
#: How remedies name the arrival cost that is recommended.
SMOOTHED = '--estimator mhe --arrival-cost smoothed (in Python, MHE with arrival_cost="smoothed")'


class Finding(NamedTuple):
    """What one check found.

    Attributes:
        level: ``"ok"``, ``"note"`` or ``"problem"``.
        topic: The check, such as ``"NIS"`` or ``"observability"``.
        text: What was found, in plain words.
        remedy: What to change. Empty if nothing needs it.
        names: The states or outputs that it concerns.
    """

    level: Level
    topic: str
    text: str
    remedy: str = ""
    names: tuple[str, ...] = ()
