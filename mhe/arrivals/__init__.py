"""The arrival costs that come with the library, and how a name is looked up.

Users import them from the package ``arrival_cost``. The library does not, as a user's own module may hide that name.
"""

from importlib.metadata import entry_points

from mhe.arrivals.ekf import EKFArrival
from mhe.arrivals.fixed import FixedArrival
from mhe.arrivals.smoothed import SmoothedArrival
from mhe.arrivals.ukf import UKFArrival
from mhe.arrivals.ukf_matched import MatchedArrival
from mhe.errors import ModelError
from mhe.model.values import one_of
from mhe.window.arrival import ArrivalCost

_BUILT_IN = {kind.name: kind for kind in (EKFArrival, UKFArrival, MatchedArrival, SmoothedArrival, FixedArrival)}


def resolve(cost: str | ArrivalCost) -> ArrivalCost:
    """The object itself, or a new one of the class that is built in or registered under the name."""
    if isinstance(cost, ArrivalCost):
        return cost
    if not isinstance(cost, str):
        raise ModelError(f"arrival_cost must be a name, or an instance of a subclass of mhe.ArrivalCost; got {cost!r}.")
    if cost in _BUILT_IN:
        return _BUILT_IN[cost]()
    registered = entry_points(group="mhe.arrival_cost")
    one_of("arrival_cost", cost, sorted({*_BUILT_IN, *registered.names}))
    return resolve(registered[cost].load()())
