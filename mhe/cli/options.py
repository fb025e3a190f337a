"""Groups of options that several commands take. Each is the parameters of a function that makes one object."""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from enum import StrEnum
from typing import Annotated, Any

import numpy as np
import typer

import mhe
from mhe.errors import warn

Method = Callable[[mhe.Model], mhe.Estimator]


def taking(**groups: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show each group's options in place of the command's parameter of that name, and pass it what they make."""
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            made = {name: groups[name](**{key: given.pop(key) for key in members[name]}) for name in groups}
            command(**given, **made)

        own = [it for it in inspect.signature(command).parameters.values() if it.name not in groups]
        every = [*own, *(it for each in members.values() for it in each.values())]
        vars(run)["__signature__"] = inspect.Signature([it.replace(kind=it.KEYWORD_ONLY) for it in every])
        run.__annotations__ = {it.name: it.annotation for it in every}
        return run

    return decorate


class Kind(StrEnum):
    MHE = "mhe"
    EKF = "ekf"
    UKF = "ukf"


def _method(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, case_sensitive=False, rich_help_panel="The estimator")


def given(context: typer.Context, but: Collection[str]) -> list[str]:
    """The flags that were typed, even with their default values; but for the parameters of those names."""
    sources = {
        it.opts[0]: context.get_parameter_source(it.name or "") for it in context.command.params if it.name not in but
    }
    return [flag for flag, source in sources.items() if source is not None and source.name == "COMMANDLINE"]


def warn_of(flags: Sequence[str], reason: str) -> None:
    """Say that these flags, if there are any, have no effect."""
    if flags:
        warn(f"{', '.join(flags)} {'has' if len(flags) == 1 else 'have'} no effect {reason}.")


def check_solver(solver: str | None, loss: str | None) -> None:
    if (solver, loss) == ("riccati", "l1"):
        warn_of(["--solver riccati"], "with --loss l1, which needs IPOPT. For the faster solver, use --loss huber")


def method(
    estimator: Annotated[Kind, _method(None, "The method.")] = Kind.MHE,
    horizon: Annotated[int | None, _method("N", "MHE's window, in intervals. By default 10.")] = None,
    arrival_cost: Annotated[
        str | None,
        _method("NAME", "MHE's: smoothed (recommended), ekf (the default), ukf, ukf-matched, fixed, or a plug-in's."),
    ] = None,
    solver: Annotated[str | None, _method("NAME", "MHE's solver: ipopt (the default), or the faster riccati.")] = None,
    loss: Annotated[
        str | None, _method("NAME", "MHE's loss: squared (the default); or against outliers, huber or l1.")
    ] = None,
    max_iterations: Annotated[
        int | None, _method("N", "Stop each of MHE's solves there, to limit a step's time.")
    ] = None,
    gate: Annotated[float | None, _method("SIGMAS", "Reject readings this far from their prediction.")] = None,
    jit: Annotated[bool, _method(None, "Compile to machine code.", "--jit")] = False,
    constrain: Annotated[
        bool, _method(None, "Keep the EKF or the UKF within the model's bounds and constraints.", "--constrain")
    ] = False,
) -> Method:
    every = {"horizon": horizon, "arrival_cost": arrival_cost, "solver": solver, "loss": loss}
    every["max_iterations"] = max_iterations
    windowed: dict[str, Any] = {name: value for name, value in every.items() if value is not None}

    def build(model: mhe.Model) -> mhe.Estimator:
        if estimator is Kind.MHE:
            warn_of(["--constrain"] * constrain, "on MHE, which always keeps the bounds and constraints")
            check_solver(solver, loss)
            settings: dict[str, Any] = {"horizon": 10} | windowed
            return mhe.MHE(model, **settings, jit=jit, gate=gate)
        if loss not in (None, "squared"):
            raise mhe.ModelError(f"--loss is for MHE. Against outliers, give the {estimator.upper()} --gate 5 instead.")
        flags = [f"--{name.replace('_', '-')}" for name in windowed]
        warn_of(flags, f"on the {estimator.upper()}, only with --estimator mhe")
        limits = model.equations.constraints.numel_out(0) + model.equations.soft_constraints.numel_out(0)
        if constrain and not (limits or np.isfinite([model.lower, model.upper]).any()):
            warn_of(["--constrain"], "on this model, which has no bounds or constraints")
        return (mhe.EKF if estimator is Kind.EKF else mhe.UKF)(model, constrain=constrain, jit=jit, gate=gate)

    return build
