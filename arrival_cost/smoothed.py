"""The arrival cost that marginalises the oldest stage."""

from dataclasses import dataclass

from mhe.plugins import ArrivalCost, Belief, Departure, Linearized, System


@dataclass(frozen=True)
class SmoothedArrival(ArrivalCost):
    """Linearises the stage that leaves at the window's smoothed estimate, and eliminates it by QR.

    Later readings choose the point of linearisation only, so none of them is counted twice.
    """

    name = "smoothed"

    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        rule = Linearized()
        posterior, _ = rule.correct(system, prior, leaving.reading, leaving.x, leaving.v)
        return rule.predict(system, posterior, leaving.interval, leaving.x, leaving.w)
