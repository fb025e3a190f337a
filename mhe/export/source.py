"""Putting the hand-written files and the generated functions together, into one header and one source file."""

from mhe.export.blueprint import Blueprint, hand_written

_BASE = ("base", "matrices", "twins")
_FILTER = ("inputs", "modes", "effort", "limits")
_WINDOW = ("pivoting", "bundle", "riccati", "solving", "restarts", "revising", "windowing")


def library(blueprint: Blueprint, ending: str) -> str:
    """All but the declarations of the structs. ``ending`` has the functions that are visible."""
    method = _WINDOW if blueprint["STAGES"] else ("projecting",)
    before, after = (
        "\n".join(hand_written(f"{name}.c") for name in names)
        for names in (_BASE, (*_FILTER, *method, "reading", "stepping"))
    )
    return blueprint.code(before, f"{after}\n{ending}")
