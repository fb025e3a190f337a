"""The recent past, kept so that a late reading can be put in its place and what followed be done again."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mhe.errors import DataError
from mhe.history.state import State
from mhe.history.timeline import Clock, Event, Move, Read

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
        if len(events) < _CHAPTER:
            return Journal(self.start, events, self.earlier)
        earlier = (*self.earlier, (Chapter(self.start, events), _samples(events)))
        kept = sum(samples for _, samples in earlier)
        while kept - earlier[0][1] > history:
            kept, earlier = kept - earlier[0][1], earlier[1:]
        return Journal(state, (), earlier)

    def whole(self) -> Chapter:
        """The oldest state kept, and every event since."""
        chapters = [*(chapter for chapter, _ in self.earlier), Chapter(self.start, self.events)]
        return Chapter(chapters[0].start, tuple(event for chapter in chapters for event in chapter.events))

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
    moves = (i for i in reversed(range(len(events))) if isinstance(events[i], Move))
    i = next((i for i in moves if _start(events[i]) < late.t or clock.same(_start(events[i]), late.t)), None)
    if i is None or _samples(events[i:]) > history:
        raise DataError(
            f"The reading at t = {late.t:g} is too late: it lies before the first sample, or more than "
            f"history = {history} samples back. Raise history, or leave it out."
        )
    move = events[i]
    assert isinstance(move, Move)
    start, late = _start(move), replace(late, u=move.u if late.u is None else late.u)
    if not clock.same(start, late.t):
        before = clock.moves(start, late.t - start, late.t, move.u, move.root)
        return i, [*before, late, replace(move, dt=move.t - late.t), *events[i + 1 :]], late
    if i and isinstance(row := events[i - 1], Read):
        late = replace(late, t=row.t)
        if _completes(row, late, sees_input):
            late = replace(row, y=np.where(np.isnan(row.y), late.y, row.y))
            return i - 1, [late, *events[i:]], late
    return i, [late, *events[i:]], late


def _start(move: Event) -> float:
    return move.t - move.dt if isinstance(move, Move) else move.t


def _completes(row: Read, late: Read, sees_input: bool) -> bool:
    """Whether the late channels are ones that the row lacks, under the same noise and input."""
    alike = row.R is None and late.R is None and (not sees_input or np.array_equal(row.u, late.u))  # type: ignore[arg-type]
    return alike and bool((np.isnan(row.y) | np.isnan(late.y)).all())


def _samples(events: tuple[Event, ...]) -> int:
    """Each move leads to a sample, and a repeated reading is one of its own."""
    kinds = [type(event) for event in events]
    return kinds.count(Move) + list(itertools.pairwise(kinds)).count((Read, Read))
