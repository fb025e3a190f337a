"""Groups of options that several commands take. Each is the parameters of a function that makes one object."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from typing import Annotated, Any

import typer

import mhe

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


def method(
    estimator: Annotated[Kind, _method(None, "The method.")] = Kind.MHE,
    horizon: Annotated[int, _method("N", "MHE's window, in intervals.")] = 10,
    arrival_cost: Annotated[
        str, _method("NAME", "smoothed (recommended), ekf, ukf, ukf-matched, fixed, or a plug-in's.")
    ] = "ekf",
    solver: Annotated[str, _method("NAME", "MHE's solver: ipopt, or the faster riccati.")] = "ipopt",
    loss: Annotated[str, _method("NAME", "MHE's loss: squared; or against outliers, huber or l1.")] = "squared",
    gate: Annotated[float | None, _method("SIGMAS", "Reject readings this far from their prediction.")] = None,
    jit: Annotated[bool, _method(None, "Compile to machine code.", "--jit")] = False,
) -> Method:
    if estimator is Kind.MHE:
        return lambda model: mhe.MHE(model, horizon, arrival_cost, solver, jit, loss, gate=gate)
    if loss != "squared":
        raise mhe.ModelError(f"--loss is for MHE. Against outliers, give the {estimator.upper()} --gate 5.")
    return functools.partial(mhe.EKF if estimator is Kind.EKF else mhe.UKF, jit=jit, gate=gate)
