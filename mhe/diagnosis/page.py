"""A diagnosis as one HTML page. Every text passes through ``_tag``, which escapes it."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mhe.diagnosis.finding import Finding
from mhe.diagnosis.limits import time_on_bounds
from mhe.diagnosis.plots import plot_consistency
from mhe.diagnosis.truth import scores
from mhe.model.model import Model
from mhe.results import Trajectory
from mhe.version import VERSION

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2328; background: white; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #d1d9e0; }
img { max-width: 100%; }
.aside { color: #59636e; }
.finding { border-left: 4px solid var(--tone); padding: 0.1rem 0.8rem; margin: 0.6rem 0; break-inside: avoid; }
.finding p { margin: 0.15rem 0; }
.finding b, .verdict { color: var(--tone); font-weight: 600; }
.verdict { font-size: 1.2rem; }
.ok { --tone: #1a7f37; } .note { --tone: #9a6700; } .problem { --tone: #cf222e; }
.scroll { overflow-x: auto; margin-bottom: 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #e6eaef; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
</style>
"""


class _Markup(str):
    """HTML, as opposed to text."""


def page(title: str, verdict: str, findings: Sequence[Finding], model: Model, trajectory: Trajectory | None) -> str:
    tone = "problem" if any(finding.level == "problem" for finding in findings) else "ok"
    parts = [_tag("title", title), _tag("h1", title)]
    if trajectory is not None:
        span = f"{len(trajectory):,} samples, from t = {trajectory.t[0]:g} to {trajectory.t[-1]:g}."
        parts.append(_tag("p", f"{span} Log-likelihood {trajectory.log_likelihood:,.1f}.", kind="aside"))
    parts += [_tag("p", verdict, kind=f"verdict {tone}"), _tag("h2", "Findings"), *map(_finding, findings)]
    if trajectory is not None:
        parts += [_tag("h2", "Estimates"), _image(trajectory.plot(), "Each state with its 95% interval")]
        parts.append(_states(trajectory))
        if scored := scores(trajectory):
            caption, table = scored
            parts += [_tag("h2", "Score"), _tag("p", caption, kind="aside")]
            parts.append(_table(["State", *table.columns], table.itertuples()))
        parts.append(_tag("h2", "Consistency"))
        caption = "An innovation is a reading less its prediction. If model and noises are right, they are white noise."
        parts += [_tag("p", caption, kind="aside"), _image(plot_consistency(trajectory), "Innovations in their bands")]
    parts += [_tag("h2", "Noise in the model"), *_noises(model), _tag("p", f"mhe {VERSION}", kind="aside")]
    return _HEAD + "\n".join(parts) + "\n</html>\n"


def _tag(name: str, *content: Any, kind: str = "") -> _Markup:
    inner = "".join(part if isinstance(part, _Markup) else html.escape(str(part)) for part in content)
    opening = f'{name} class="{kind}"' if kind else name
    return _Markup(f"<{opening}>{inner}</{name}>")


def _finding(finding: Finding) -> _Markup:
    label = _tag("b", f"{'OK' if finding.level == 'ok' else finding.level.capitalize()}: {finding.topic}. ")
    remedy = [_tag("p", finding.remedy, kind="aside")] if finding.remedy else []
    return _tag("div", _tag("p", label, finding.text), *remedy, kind=f"finding {finding.level}")


def _image(figure: Figure, description: str) -> _Markup:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return _Markup(
        f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def _table(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> _Markup:
    body = (_tag("tr", *(_tag("td", f"{it:.4g}" if isinstance(it, float) else it) for it in row)) for row in rows)
    return _tag("div", _tag("table", _tag("tr", *(_tag("th", it) for it in header)), *body), kind="scroll")


def _states(trajectory: Trajectory) -> _Markup:
    model, shares = trajectory.model, time_on_bounds(trajectory)
    sides = (
        [
            f"{limit:g} ({shares[n, side]:.1%})" if (n, side) in shares else ""
            for n, limit in zip(model.states, limits, strict=True)
        ]
        for side, limits in (("lower", model.lower), ("upper", model.upper))
    )
    lower, upper = (side[-1] for side in trajectory.interval())
    columns: dict[str, Any] = {"State": model.states, "First guess": model.x0, "Its σ": np.sqrt(model.P0.diagonal())}
    columns |= {
        "Last estimate": trajectory.x[-1],
        "Its 95% interval": list(map("{:.4g} to {:.4g}".format, lower, upper)),
    }
    columns |= dict(zip(("Lower bound (time on it)", "Upper bound"), sides, strict=True))
    return _table(list(columns), zip(*columns.values(), strict=True))


def _noises(model: Model) -> list[_Markup]:
    process = (model.noises + model.unknowns) if model.noises else model.states
    matrices = {"Q": (process, model.Q), "Qc": (process, model.Qc), "R": (model.v_names, model.R)}
    return [
        _table([what, *names], [["variance", *M.diagonal()]]) for what, (names, M) in matrices.items() if M is not None
    ]
