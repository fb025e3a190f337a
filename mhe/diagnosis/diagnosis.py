"""All the checks in one call, and their result."""

import textwrap
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe.diagnosis import limits
from mhe.diagnosis.finding import Finding
from mhe.diagnosis.structure import Start, Structure
from mhe.errors import DataError
from mhe.files import PathName, replacing
from mhe.log import Log, inputs_of, table
from mhe.model.model import Model
from mhe.model.values import listed, lower_root
from mhe.results import Trajectory
from mhe.runtime.quiet import heeding_signals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Observability is tried from so many places, each for at least so many samples.
_STARTS, _LENGTH = 6, 200
# What so many samples show, more would show too. The rest of a long log is looked at only if a state is still unseen.
_MOSTLY_ENOUGH = 2000


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of ``diagnose``. Printing it shows the findings, their remedies, and any score against the truth.

    Attributes:
        findings: The problems first, then the notes, then the checks that passed.
        model: The model that was checked.
        trajectory: The estimates that were checked, if there were any.
    """

    findings: tuple[Finding, ...]
    model: Model
    trajectory: Trajectory | None

    @property
    def problems(self) -> tuple[Finding, ...]:
        """The findings that call for a change."""
        return tuple(finding for finding in self.findings if finding.level == "problem")

    @property
    def passed(self) -> bool:
        """Whether there is no problem."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """The outcome in a sentence."""
        count = len(self.problems)
        return f"{count} problem{'s' * (count > 1)} found." if count else "No problem found."

    def plot(self) -> "Figure":
        """Draw the NIS and any NEES with their 95% chi-square bands, and the innovations with their autocorrelation.

        Of more than six outputs, those with the largest normalised innovations are drawn.
        """
        from mhe.diagnosis.plots import plot_consistency

        if self.trajectory is None:
            raise DataError("Only the model was checked, so there is nothing to draw. Diagnose a trajectory.")
        return plot_consistency(self.trajectory)

    def write_html(self, path: PathName, title: str = "Estimation report") -> None:
        """Write the findings and the plots as one page that needs no other file and no network."""
        from mhe.diagnosis.page import page
        from mhe.plotting import unshown

        with unshown():
            text = page(title, self.verdict, self.findings, self.model, self.trajectory)
        with replacing(path, "t") as file:
            file.write(text)

    def __repr__(self) -> str:
        from mhe.diagnosis.truth import scores

        lines = []
        for level, topic, text, remedy, _ in self.findings:
            label = f"{level.upper() if level == 'problem' else level:9}"
            for first, words in ((label, f"{topic}: {text}"), (" " * 9, remedy and f"-> {remedy}")):
                lines += textwrap.wrap(
                    words, 110, initial_indent=first, subsequent_indent=" " * 9, break_on_hyphens=False
                )
        if self.trajectory is not None and (scored := scores(self.trajectory)):
            lines += ["", scored[0], scored[1].to_string(float_format="{:.3g}".format), ""]
        return "\n".join([*lines, self.verdict])


@heeding_signals()
def diagnose(subject: Trajectory | Model, u: Any = None) -> Diagnosis:
    """Check whether estimates can be trusted, and say what to change if not.

    For a trajectory it tests the innovations' size (NIS), whiteness and bias, and the errors against any true states
    (NEES). It also looks for outliers, active bounds, failed solves, poor local minima, unobservable states and strong
    nonlinearity. For a model alone, only the last two can be checked.

    Args:
        subject: The ``Trajectory`` that an estimator's ``run`` returned, or a ``Model``.
        u: For a model, the inputs to check it under: one row for all samples, or a row for each. By default each
            input takes random steps between 0 and 1.
    """
    if isinstance(subject, Model):
        return _sorted(_of_model(subject, u), subject, None)
    if not isinstance(subject, Trajectory) or u is not None:
        raise DataError("diagnose takes a Trajectory, as in mhe.diagnose(estimator.run(log)); or a Model and its u.")
    from mhe.diagnosis import consistency, minima, truth

    checks = [minima.stranded, consistency.innovations, minima.fit, truth.errors, truth.unvouched]
    checks += [limits.bounds, limits.saturated, limits.solves, limits.learning]
    findings = [finding for check in checks for finding in check(subject)]
    model, count = subject.model, len(subject)
    structure = Structure(model, replace(subject.log, t=subject.t, u=inputs_of(model, subject.log.u, count)), subject.z)
    rows = np.unique(np.linspace(0, count, _STARTS, endpoint=False, dtype=int)).tolist()
    starts = [Start(k, subject.x[k], subject.P[k]) for k in rows]
    length = max(_LENGTH, -(-count // _STARTS))
    seen = list(structure.observability(starts, min(length, _MOSTLY_ENOUGH)))
    if length > _MOSTLY_ENOUGH and any(finding.level != "ok" for finding in seen):
        seen = list(structure.observability(starts, length))
    findings += seen
    findings += structure.linearity(starts)
    return _sorted(findings, model, subject)


def _of_model(model: Model, u: Any) -> list[Finding]:
    rng, findings = np.random.default_rng(0), []
    if u is None and model.inputs:
        u = np.repeat(rng.random((_LENGTH // 10, len(model.inputs))), 10, axis=0)
        text = f"With no log, the model was tried with {listed(model.inputs)} stepping between 0 and 1."
        findings.append(Finding("note", "inputs", text, "Give a log, to check it under the real inputs and noise."))
    try:
        u = np.tile(inputs_of(model, u, 1), (_LENGTH, 1))
    except DataError:  # It is not one row for all samples.
        u = table("u", u, model.inputs)
    log = Log(model.dt * np.arange(len(u)), u, np.zeros((len(u), len(model.outputs))))
    # x0 alone may be a state of rest, from which nothing shows.
    offsets = [0, *(rng.standard_normal((_STARTS - 1, len(model.x0))) @ lower_root(model.P0).T)]
    starts = [Start(0, np.clip(model.x0 + offset, model.lower, model.upper), model.P0) for offset in offsets]
    structure = Structure(model, log)
    return [*findings, *structure.observability(starts, len(u)), *structure.linearity(starts[:1])]


def _sorted(findings: list[Finding], model: Model, trajectory: Trajectory | None) -> Diagnosis:
    return Diagnosis(
        tuple(sorted(findings, key=lambda it: ("problem", "note", "ok").index(it.level))), model, trajectory
    )
