"""The models of do-mpc, in the form that ``Model.from_casadi`` takes. That package is not imported."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.model import values
from mhe.model.sources import FUNCTIONS
from mhe.model.tracing import trace
from mhe.model.values import Names

_GROUPS = ("x", "u", "z", "tvp", "p", "w")
# The functions that the user may give, as do-mpc's model does not fix them.
_OWN = [what for what in FUNCTIONS if what not in ("ode", "step", "algebraic")]

#: The names of each variable's entries.
Variables = dict[str, Names]


def of_do_mpc(model: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``Model.from_casadi``."""
    if not hasattr(model, "set_meas"):
        raise ModelError(f"model must be a do_mpc.model.Model; got {type(model).__name__}.")
    if not model.flags["setup"]:
        raise ModelError("The do-mpc model is not finished. Call its setup() first.")
    variables = {group: _variables(getattr(model, group)) for group in (*_GROUPS, "y")}
    names = {group: _flat(each.values()) for group, each in variables.items()}
    kind = ca.SX if model.symvar_type == "SX" else ca.MX
    symbols = {group: {name: kind.sym(name) for name in names[group]} for group in _GROUPS}

    def column(group: str, chosen: Iterable[str]) -> Expression:
        return ca.vertcat(kind(0, 1), *(symbols[group][name] for name in chosen))

    x, u, z, _, _, w = columns = [column(group, names[group]) for group in _GROUPS]
    arguments, outputs = _own_equations(model, columns, names)
    arguments |= _by_entry(settings, variables, outputs)
    arguments |= {what: _restated(what, arguments[what], model, columns) for what in _OWN if what in settings}

    # A set-point or a weight that only the controller's cost uses is not asked for.
    equations = _all_expressions(arguments, settings, columns, names)

    def needed(group: str, given: Any, others: int = 0) -> Names:
        """Those that are used or named; or all, if a value or a name was given for each."""
        if not isinstance(given, Mapping) and np.size(given) == others + len(names[group]):
            return names[group]
        named = set(given if isinstance(given, Mapping) else np.ravel(given).tolist())
        parts = variables[group].values()
        return _flat(it for it in parts if named & set(it) or ca.depends_on(equations, column(group, it)))

    inputs = needed("tvp", settings.get("inputs", {}), len(names["u"]))
    parameters = needed("p", arguments.get("parameters", {}))
    for what, known in (("parameters", parameters), ("algebraic_states", names["z"])):
        if isinstance(given := arguments.get(what, {}), Mapping):
            values.by_name(what, given, known, {})
    unused = ca.vertcat(
        *(column(group, set(names[group]) - set(kept)) for group, kept in (("tvp", inputs), ("p", parameters)))
    )
    arguments |= _at_zero(arguments, unused)
    # A program that passes them all the same goes on working.
    spared = values.Spared(names["u"] + inputs)
    spared.whole = names["u"] + names["tvp"]
    return {
        **{"x": x, "u": ca.vertcat(u, column("tvp", inputs)), "p": column("p", parameters), "w": w, "z": z},
        **{"outputs": outputs, "inputs": spared if spared != spared.whole else spared.whole},
        **arguments,
    }


def _own_equations(model: Any, columns: list[Expression], names: Mapping[str, Names]) -> tuple[dict[str, Any], Names]:
    """The model's equations in our symbols, and the names of the outputs that are kept."""
    x, u, z, tvp, p, _ = columns
    # do-mpc offers its equations only through these private functions.
    y = model._meas_fun(x, u, z, tvp, p, 0)
    # Its estimator learns the inputs by measuring them. Here they are given, so those measurements go.
    read = [i for i, used in enumerate(ca.which_depends(y, ca.vertcat(x, z, p), 1, True)) if used]
    outputs = tuple(names["y"][i] for i in read)
    arguments = {"ode" if model.model_type == "continuous" else "step": model._rhs_fun(*columns), "output": y[read]}
    if names["z"]:
        arguments["algebraic"] = model._alg_fun(x, u, z, tvp, p, 0)
    return arguments, outputs


def _all_expressions(
    arguments: Mapping[str, Any], settings: Mapping[str, Any], columns: list[Expression], names: Mapping[str, Names]
) -> Expression:
    """The equations and what the user's functions return, in one column that shows which symbols are used."""
    x, u, z, tvp, p, _ = columns
    equations = ca.veccat(*(value for value in arguments.values() if isinstance(value, type(x))))
    typical = {"x": names["x"] + names["z"], "u": names["u"] + names["tvp"], "p": names["p"]}
    for what in (what for what in _OWN if callable(settings.get(what))):
        with contextlib.suppress(ModelError):
            traced = trace(what, settings[what], {key: dict.fromkeys(it, 1.0) for key, it in typical.items()}, None)
            equations = ca.veccat(equations, traced.function(ca.vertcat(x, z), ca.vertcat(u, tvp), p))
    return equations


def _at_zero(arguments: Mapping[str, Any], symbols: Expression) -> dict[str, Expression]:
    """The expressions among the arguments, with zero for these symbols."""
    kind = type(symbols)
    expressions = {what: it for what, it in arguments.items() if isinstance(it, kind) and symbols.numel()}
    return {what: ca.substitute(it, symbols, kind.zeros(symbols.shape)) for what, it in expressions.items()}


def _variables(structure: Any) -> Variables:
    sizes = {key: structure[key].numel() for key in structure.keys()}  # noqa: SIM118 (it is no dict)
    return {key: (key,) if n == 1 else tuple(f"{key}_{i}" for i in range(n)) for key, n in sizes.items() if n}


def _flat(parts: Iterable[Names]) -> Names:
    return tuple(name for part in parts for name in part)


def _restated(what: str, value: Any, model: Any, columns: list[Expression]) -> Any:
    """An expression of do-mpc's own symbols, such as ``model.x["T"] - 400``, in ours."""
    if isinstance(value, list | tuple) and any(isinstance(entry, ca.SX | ca.MX) for entry in value):
        value = ca.vertcat(*map(ca.vec, value))
    if not isinstance(value, type(columns[0])):
        return value
    function = ca.Function(what, [getattr(model, it).cat for it in _GROUPS[:-1]], [value], {"allow_free": True})
    if function.has_free():
        raise ModelError(
            f"{what} uses {values.listed(function.get_free())}. Take symbols from model.x, as model.x['T']."
        )
    return function(*columns[:-1])


def _by_entry(settings: Mapping[str, Any], variables: Mapping[str, Variables], outputs: Names) -> dict[str, Any]:
    """The settings, with what they say of a vector by its own name said of each entry."""
    x, z = variables["x"], variables["z"]
    y = {name: kept for name, entries in variables["y"].items() if (kept := tuple(n for n in entries if n in outputs))}
    # do-mpc's numeric structures, such as mpc.x0, hold their column as ``cat``.
    result = {what: it.cat if isinstance(getattr(it, "cat", None), ca.DM) else it for what, it in settings.items()}
    for what, known in (("x0", x), ("parameters", variables["p"]), ("algebraic_states", z)):
        if isinstance(given := result.get(what), Mapping):
            result[what] = _spread(what, given, known)
    result |= _covariances(result, variables, y)
    if isinstance(given := result.get("bounds"), Mapping):
        result["bounds"] = _bounds(given, x | z)
    if isinstance(given := result.get("angles"), list | tuple):
        result["angles"] = tuple(dict.fromkeys(n for it in given for n in x.get(it, ()) + y.get(it, ()) or (it,)))
    return result


def _covariances(settings: Mapping[str, Any], variables: Mapping[str, Variables], y: Variables) -> dict[str, Any]:
    """Those that are given by name, by entry. ``y`` has the measurements that are kept, and ``R`` loses the others."""
    x, w = variables["x"], variables["w"]
    # do-mpc calls the noise on q "q_noise".
    noises = w | {name.removesuffix("_noise"): entries for name, entries in w.items()} or x
    result = {}
    for what, known, order in (("P0", x, x), ("Q", noises, w or x), ("Qc", noises, w or x), ("R", y, y)):
        if isinstance(given := settings.get(what), Mapping):
            if what == "R" and "outputs" not in settings:
                given = {name: it for name, it in given.items() if name in y or name not in variables["y"]}
            result[what] = _covariance(what, given, known, _flat(order.values()))
    return result


def _spread(what: str, given: Mapping[str, Any], known: Variables) -> dict[str, Any]:
    """One value serves all entries. A matrix goes by columns, and an entry's own name overrides its vector's."""
    result: dict[str, Any] = {}
    for name in (name for name in given if name in known):
        value, entries = given[name], known[name]
        flat = np.array(value.full() if isinstance(value, ca.DM) else value, dtype=object).ravel("F")
        if len(flat) not in (1, len(entries)):
            raise ModelError(f"{what} of {name!r} needs one number, or {len(entries)}; got {len(flat)}.")
        result |= dict(zip(entries, np.resize(flat, len(entries)), strict=True))
    return result | {name: value for name, value in given.items() if name not in known}


def _bounds(given: Mapping[str, Any], known: Variables) -> dict[str, Any]:
    sequences = {name: it for name, it in given.items() if name in known and isinstance(it, tuple | list | np.ndarray)}
    pairs = {name: it for name, it in sequences.items() if len(it) == 2}
    lower, upper = (_spread("bounds", {name: pair[side] for name, pair in pairs.items()}, known) for side in (0, 1))
    return {name: (lower[name], upper[name]) for name in lower} | {n: it for n, it in given.items() if n not in pairs}


def _covariance(what: str, given: Mapping[str, Any], known: Variables, order: Names) -> Array | dict[str, Any]:
    """A vector may have a matrix of its own, which becomes a block of the whole."""
    blocks = {
        name: values.covariance(f"{what} of {name!r}", value, known[name])
        for name, value in given.items()
        if len(known.get(name, ())) > 1 and np.shape(value) == (len(known[name]),) * 2
    }
    variances = _spread(what, {**given, **{name: block.diagonal() for name, block in blocks.items()}}, known)
    if not blocks:
        return variances
    P = values.covariance(what, variances, order)
    for name, block in blocks.items():
        places = [order.index(entry) for entry in known[name]]
        P[np.ix_(places, places)] = block
    return P
