"""The way of one line through a streaming run: read, estimate, save, and only then answer.

In that order, whoever has read an estimate knows that its row is in the checkpoint. And a kill before the answer
loses nothing, as the checkpoint holds that too.
"""

import math
import re
from collections import Counter

import numpy as np

from mhe.cli.answers import Answers
from mhe.cli.overlap import ByPlace, ByTime, Overlap, key_of
from mhe.cli.progress import Run
from mhe.cli.shell import say, summary, tally
from mhe.errors import DataError, SolverError, warn
from mhe.logs.clocks import NUMBERS
from mhe.logs.headers import Wanted
from mhe.logs.heading import Heading, Line, RemarkError
from mhe.logs.hhmmss import as_seconds, fits_clock
from mhe.logs.lines import NAME
from mhe.logs.moments import UNTIMED, Moment, UnsettledError
from mhe.logs.options import Options
from mhe.logs.stamps import TIMES_OF_DAY
from mhe.logs.stream import RowReader, Sample
from mhe.logs.units import SUSPECT, misfit

_PLACE = re.compile(rf"^{NAME}, row \d+, c")
# A time that leaps ahead by more than so many dt is garbled if the next row goes on from before it.
_LEAP = 10


class Session:
    def __init__(self, run: Run, options: Options, answers: Answers, first_row: str | None) -> None:
        self._run, self._answers, self._dt = run, answers, run.estimator.model.dt
        self.resumed = bool(run.path and run.path.exists())
        if self.resumed:
            self._resume()
        progress, wanted = run.progress, Wanted(run.estimator.model, options)
        self._heading = Heading(wanted, options, progress.head)
        self._reader = RowReader(run.estimator.model, wanted, options)
        self._progress, self._resumed_at = progress, progress.carried.t
        self._overlap = self._expected_overlap(first_row)
        self.statuses: Counter[str] = Counter()
        self.skipped = self._held = self._early = 0
        self._answered = False

    def take(self, number: int, text: str | None) -> bool:
        """Whether to go on, which is so until a row lies after the end."""
        try:
            line = self._heading.row(number, text)
        except RemarkError as error:
            self._skip(number, str(error))
            return True
        self._held += line is not None
        return line is None or self._take_new(self._overlap.new(line) if self._overlap else [line])

    def end(self) -> None:
        """The input has ended."""
        if self._overlap:
            self._take_new(self._overlap.rest())

    def finish(self) -> None:
        """Note that the last estimate was written, so that no later run repeats it."""
        if self._answered and self._progress.answer:
            self._save("")

    def summary(self) -> str:
        count = self.statuses.total()
        text = f"Estimated {count} of {count + self.skipped} rows{': ' * bool(count)}{summary(self.statuses)}."
        passed = {"that the checkpoint held": self._held, "before the start": self._early}
        return text + "".join(f" Passed over {n} {why}." for why, n in passed.items() if n)

    def _resume(self) -> None:
        self._run.resume()
        self._answers.resume(progress := self._run.progress)
        time = f", at t = {progress.carried.t:.12g}" * progress.carried.begun
        say(f"Resumed from {self._run.path}{f' after row {progress.rows}' * bool(progress.rows)}{time}.")

    def _expected_overlap(self, first_row: str | None) -> Overlap | None:
        progress = self._progress
        row = None if first_row is None else progress.rows + 1 if first_row == "next" else int(first_row)
        if row and row > progress.rows + 1:
            progress.rows, progress.recent = row - 1, []
        if not self.resumed:
            return None
        if row or (progress.rows and progress.carried.calendar.kind in (None, UNTIMED, TIMES_OF_DAY)):
            return ByPlace(progress, row)
        return ByTime(progress, self._stated_time)

    def _take_new(self, lines: list[Line]) -> bool:
        if self._overlap and self._overlap.reached and not self._answered:
            self._answer()  # The run before may have been killed before it could.
        self._held -= len(lines)
        return all(map(self._take_row, lines))

    def _take_row(self, line: Line) -> bool:
        progress, answer, t = self._progress, "", -math.inf
        try:
            at = self._time(line)
            if (before := progress.before_leap) and before.t < at.t < (before.t + progress.carried.t) / 2:
                say(f"Line {line.number} shows that t = {progress.carried.t:.12g} was wrong. That row was taken back.")
                self._run.undo_leap()
                at, self._overlap = self._time(line), None
            if (sample := self._reader.sample(line, progress.carried, at)).side > 0:
                return False
            answer, t = self._estimate(sample, line.number), at.t
        except UnsettledError:
            raise
        except (DataError, SolverError) as error:
            clock = "" if line.places.time else f" It still counts as the sample at t = {self._counted():.12g}."
            self._skip(line.number, _PLACE.sub("C", str(error)) + clock)
        progress.count(key_of(line) if self._run.path else "", t)
        progress.head = self._heading.head
        self._save(answer)
        self._answer()
        return True

    def _skip(self, number: int, reason: str) -> None:
        self.skipped += 1
        say(f"Skipped line {number}: {reason}")

    def _counted(self) -> float:
        """The next row's time, if it states none."""
        return self._progress.zero + self._dt * self._progress.rows

    def _time(self, line: Line) -> Moment:
        carried = self._progress.carried
        at = self._reader.time(line, carried, self._counted())
        if carried.begun and carried.calendar.kind is None and at.calendar.kind not in (NUMBERS, UNTIMED):
            raise UnsettledError(
                f"{self._run.path} was not written by mhe run, so it lacks the date of t = 0. Send numbers for t."
            )
        return at

    def _stated_time(self, line: Line) -> float | None:
        try:
            return self._time(line).t
        except DataError:
            return None

    def _estimate(self, sample: Sample, number: int) -> str:
        progress, at, now = self._progress, sample.at, self._progress.carried.t
        if sample.side:
            progress.carried = progress.carried if progress.carried.begun else sample.carried
            self._early += 1
            return ""
        estimate = self._run.update(sample.y, sample.u, at.t, sample.R, leap=_LEAP * self._dt < at.t - now < math.inf)
        self._answers.begin(at.date is not None)
        if at.t >= now or now - at.t <= 1e-6 * self._dt:
            progress.carried = sample.carried._replace(t=estimate.t, date=at.written)
        else:
            say(f"Line {number} is a late reading for t = {at.t:.12g}. Its estimate is for t = {now:.12g}.")
        self._doubt(now, at)
        if estimate.t > self._resumed_at:
            self._overlap = None
        tally(self.statuses, estimate)
        return self._answers.line(estimate, progress.carried.date)

    def _doubt(self, before: float, at: Moment) -> None:
        """What all of a file's times would show, as far as one interval can."""
        step, dt = at.t - before, self._dt
        if self.statuses.total() == 1 and not self.resumed and step > 0 and misfit(step, dt) > SUSPECT:
            remedy = "If the units differ, pass --time-unit min or yours, a formula for t, or --dates serial."
            warn(f"The first rows lie {step:.4g} apart, but dt is {dt:g}. {remedy}")
        elif at.calendar.kind == NUMBERS and before >= 10_000 and step > 40:
            t = np.array([before, at.t])
            if fits_clock(t).all() and step > 2 * dt > np.ptp(as_seconds(t)):
                remedy = "If they are a clock, put '(hhmmss)' in the header."
                warn(f"The times turn over at 60, but were read as plain numbers. {remedy}")

    def _save(self, answer: str) -> None:
        progress, self._answered = self._progress, False
        progress.answer, progress.size, progress.dated = answer, self._answers.size, self._answers.dated
        self._run.save()

    def _answer(self) -> None:
        if self._progress.answer:
            self._answers.write(self._progress.answer)
        self._answered = True
