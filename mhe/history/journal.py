"""The recent past, kept so that a late reading can be put in its place and what followed be done again."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mhe.errors import DataError
from mhe.history.state import State
from mhe.history.timeline import Clock, Event, Move, Read, Switch, between

# A state can be large, so only one in so many events is kept; the others are found again by replay.
_CHAPTER = 16


class Chapter(NamedTuple):
    start: State
    events: tuple[Event, ...]


@dataclass(slots=True)
class Journal:
    """The events since ``start``, and the chapters before them. Like a state, it is never edited."""

    start: State
    events: tuple[Event, ...] = ()
    earlier: tuple[tuple[Chapter, int], ...] = ()  # each with the number of samples in it

    def after(self, event: Event, state: State, history: int) -> "Journal":
        """The journal with one more event, which led to ``state``."""
        events = (*self.events, event)
        if len(events) < _CHAPTER and type(event) is not Switch:
            return Journal(self.start, events, self.earlier)
        return self.closed((event,), state, history)

    def closed(self, more: tuple[Event, ...], state: State, history: int) -> "Journal":
        """The journal with these events too, which led to ``state`` and end a chapter."""
        events = self.events + more
        earlier = (*self.earlier, (Chapter(self.start, events), _samples(events)))
        kept = sum(samples for _, samples in earlier)
        while kept - earlier[0][1] > history:
            kept, earlier = kept - earlier[0][1], earlier[1:]
        return Journal(state, (), earlier)

    def whole(self) -> Chapter:
        """The oldest state kept, and every event since."""
        chapters = [*(chapter for chapter, _ in self.earlier), Chapter(self.start, self.events)]
        return Chapter(chapters[0].start, tuple(event for chapter in chapters for event in chapter.events))

    def since_switch(self) -> Chapter:
        """As ``whole``, but only as far back as the present model has held. A switch always ends a chapter."""
        ends = [i for i, (chapter, _) in enumerate(self.earlier, 1) if isinstance(chapter.events[-1], Switch)]
        return Journal(self.start, self.events, self.earlier[max(ends, default=0) :]).whole()

    def beside(self, later: bool) -> float:
        """The interval beside which a time that is a little earlier or ``later`` than now may count as now.

        A clock that ``predict`` has moved gathers rounding errors. But from a reading on, any interval counts.
        """
        for event in self._backward():
            if isinstance(event, Move) or (later and isinstance(event, Read)):
                return event.dt if isinstance(event, Move) else 0.0
        return math.inf

    def _backward(self) -> Iterator[Event]:
        yield from reversed(self.events)
        for chapter, _ in reversed(self.earlier):
            yield from reversed(chapter.events)

    def rewound(self, count: int) -> tuple["Journal", tuple[Event, ...]]:
        """The journal at the last kept state within the first ``count`` events, and those of them after it."""
        for i, (chapter, _) in enumerate(self.earlier):
            if count < len(chapter.events):
                return Journal(chapter.start, (), self.earlier[:i]), chapter.events[:count]
            count -= len(chapter.events)
        return Journal(self.start, (), self.earlier), self.events[:count]


def place(
    events: tuple[Event, ...], late: Read, clock: Clock, history: int, sees_input: bool
) -> tuple[int, list[Event], Read]:
    """How many events stand; those that follow them once the late reading is in; and that reading as placed."""
    moves = [(i, event) for i, event in enumerate(events) if isinstance(event, Move)]
    i, at_start = -1, False
    while moves and i < 0:
        k, move = moves.pop()
        start = move.t - move.dt
        at_start = clock.same(start, late.t, min(move.dt, moves[-1][1].dt if moves else math.inf))
        i = k if at_start or start < late.t else -1
    if i < 0 or _samples(events[i:]) > history:
        raise DataError(
            f"The reading at t = {late.t:g} is too late: it lies before the first sample, or more than "
            f"history = {history} samples back. Raise history, or leave it out. After a restore, the history reaches "
            "back to the last switch at most."
        )
    late = replace(late, u=move.u if late.u is None else late.u)
    if not at_start:
        first = clock.moves(start, between(start, late.t), late.t, move.u, move.root)
        return i, [*first, late, replace(move, dt=between(late.t, move.t)), *events[i + 1 :]], late
    # It comes before each jump and switch of its time that no reading has followed.
    while i and not isinstance(events[i - 1], Read | Move):
        i -= 1
    if i and isinstance(row := events[i - 1], Read):
        late = replace(late, t=row.t)
        if _completes(row, late, sees_input):
            late = replace(row, y=np.where(np.isnan(row.y), late.y, row.y))
            return i - 1, [late, *events[i:]], late
    return i, [late, *events[i:]], late


def _completes(row: Read, late: Read, sees_input: bool) -> bool:
    """Whether the late channels are ones that the row lacks, under the same noise and input."""
    alike = row.R is None and late.R is None and (not sees_input or np.array_equal(row.u, late.u))  # type: ignore[arg-type]
    return alike and bool((np.isnan(row.y) | np.isnan(late.y)).all())


def _samples(events: tuple[Event, ...]) -> int:
    """Each move leads to a sample, and a repeated reading is one of its own."""
    kinds = [type(event) for event in events]
    return kinds.count(Move) + list(itertools.pairwise(kinds)).count((Read, Read))
