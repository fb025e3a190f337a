"""How the name of an arrival cost is looked up.

The built-in ones are in the package ``arrival_cost``, which a user's own module of that name may hide. So this module
takes that package's folder as its own ``__path__``, and ``mhe.arrivals.ukf`` is another way to ``arrival_cost/ukf.py``.
"""

import copyreg
import os
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.metadata import entry_points
from importlib.util import find_spec

from mhe.errors import ModelError
from mhe.model.values import one_of
from mhe.window.arrival import ArrivalCost

_BUILT_IN = ("ekf", "ukf", "ukf-matched", "smoothed", "fixed")
# A private module tells our package from a user's, and nothing of theirs has to run.
_PLACES = [os.path.dirname(os.path.dirname(__file__)), *map(str, sys.path)]
_FOLDERS = [os.path.realpath(os.path.join(place, "arrival_cost")) for place in _PLACES]
__path__ = next(([folder] for folder in _FOLDERS if PathFinder.find_spec("arrival_cost._truncation", [folder])), [])


def resolve(cost: str | ArrivalCost) -> ArrivalCost:
    """The object itself, or a new one of the class that is built in or registered under the name."""
    if isinstance(cost, ArrivalCost):
        return cost
    if not isinstance(cost, str):
        raise ModelError(f"arrival_cost must be a name, or an instance of a subclass of mhe.ArrivalCost; got {cost!r}.")
    if cost in _BUILT_IN:
        kind = _built_in(cost)
        # It is pickled by this name, since the package may be hidden in the process that loads it.
        copyreg.pickle(kind, lambda instance: (resolve, (cost,), vars(instance)))
        return kind()
    registered = entry_points(group="mhe.arrival_cost")
    one_of("arrival_cost", cost, sorted({*_BUILT_IN, *registered.names}))
    return resolve(registered[cost].load()())


def _built_in(name: str) -> type[ArrivalCost]:
    imported = sys.modules.get("arrival_cost")
    spec = find_spec("arrival_cost") if imported is None else getattr(imported, "__spec__", None)
    found = getattr(spec, "submodule_search_locations", None) or []
    if __path__ and __path__[0] not in map(os.path.realpath, found):
        module = import_module(f"{__name__}.{name.replace('-', '_')}")
    else:
        import arrival_cost as module  # As a statement, so that the tools that freeze an application collect it.
    return next(kind for kind in vars(module).values() if getattr(kind, "name", None) == name)
