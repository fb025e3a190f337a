"""The unit of a log's times. A model does not state its own, so the spacing of the samples is the only check."""

from collections.abc import Sequence

import numpy as np

from mhe.arrays import Array
from mhe.errors import DataError, warn
from mhe.logs.clocks import NUMBERS, TimeColumn
from mhe.logs.hhmmss import as_seconds, fits_clock
from mhe.logs.options import SECONDS, Options, flag
from mhe.logs.stamps import TIMES_OF_DAY

# Samples this many times closer or further apart than the model's dt are suspect; within so many, they fit; and
# within the last, they show their unit.
SUSPECT, _FITTING, _TELLING = 20, 2.5, 1.25
_FACTORS = (60, 1000, 3600, 60_000, 86_400, 10**6, 10**9)


def spacing(t: Array) -> float:
    """The usual interval; NaN if there is none."""
    steps = np.abs(np.diff(t[:10_000]))
    return float(np.median(steps[steps > 0])) if steps.any() else np.nan


def misfit(step: float, dt: float) -> float:
    return max(step / dt, dt / step)


def counts_from_1970(clock: TimeColumn, dt: float, asked: str | None) -> bool:
    """Whether numbers of the size of a Unix time fit ``dt`` better as such than as they are."""
    if clock.epoch is None or clock.unit is not None:
        # As floats, so many nanoseconds would lose their last digits.
        return clock.epoch == "ns" and asked not in (None, "ns")
    step, own = spacing(clock.numbers), asked or "s"
    if np.isnan(step) or clock.epoch == own:
        return clock.epoch != own
    fits = {unit: misfit(step * SECONDS[unit] / SECONDS[own], dt) for unit in ("s", "ms", "us", "ns")}
    rival = min(fits.values()) < _TELLING < fits[clock.epoch]
    return fits[clock.epoch] < misfit(step, dt) and not rival


def in_model_unit(
    clocks: Sequence[TimeColumn], times: list[Array], dt: float, options: Options, likely: str | None = None
) -> list[Array]:
    """``times`` are the clocks' numbers, or else seconds. ``likely`` is a unit in which the files also count."""
    asked = options.time_unit
    units = _stated_units(clocks, asked)
    densest = max(range(len(times)), key=lambda i: len(times[i]))
    clock, t, unit = clocks[densest], times[densest], units[densest]
    step = spacing(t)
    likely_fits = likely and misfit(step / SECONDS[likely], dt) < min(misfit(step, dt), _FITTING)
    if asked is None and likely_fits:
        asked = likely
    elif not np.isnan(step) and clock.formula is None:
        if unit is not None:
            _check_unit(clock, t, unit, dt, asked)
        elif asked is None:
            _check_numbers(clock, t, dt)
        elif fine := _fine_unit(clock, t, dt, asked):
            units = [own or (None if it.formula else fine) for it, own in zip(clocks, units, strict=True)]
    return [t * SECONDS[unit] / SECONDS[asked] if unit and asked else t for t, unit in zip(times, units, strict=True)]


def _stated_units(clocks: Sequence[TimeColumn], asked: str | None) -> list[str | None]:
    """They may differ only if the model's unit is given."""
    units = [clock.unit if clock.kind == NUMBERS else "s" for clock in clocks]
    if asked is None and len(stated := set(units) - {None}) > 1:
        found = sorted(map(str, stated))
        raise DataError(f"The files' times are in {found}. Pass the model's unit: {flag('time_unit', 's')} or yours.")
    return units


def _apart(clock: TimeColumn, t: Array, unit: str | None, dt: float) -> str:
    return f"{clock.place(0)}, and the samples lie {spacing(t):.4g}{f' {unit}' * bool(unit)} apart, but dt is {dt:g}."


def _check_unit(clock: TimeColumn, t: Array, unit: str, dt: float, asked: str | None) -> None:
    fits = {own: misfit(spacing(t) * SECONDS[unit] / SECONDS[own], dt) for own in SECONDS}
    best, apart = min(fits, key=fits.__getitem__), _apart(clock, t, unit, dt)
    if asked is not None:
        # Of times of day, 58:10 may mean minutes and seconds; so their spacing is checked even with the unit given.
        if clock.kind == TIMES_OF_DAY and fits[asked] > SUSPECT and clock.text(0).count(":") == 1:
            warn(f"{apart} A time such as 58:10 is read as hours and minutes.")
    elif best != unit and fits[best] < _FITTING:
        raise DataError(
            f"{apart} For a model in {unit}, pass {flag('time_unit', unit)}; if in {best}, {flag('time_unit', best)}."
        )
    elif fits[unit] > SUSPECT or fits[best] < fits[unit]:
        warn(f"{apart} The model was taken to be in {unit}. State its unit: {flag('time_unit', unit)} or yours.")


def _check_numbers(clock: TimeColumn, t: Array, dt: float) -> None:
    """Numbers of no stated unit."""
    step, apart = spacing(t), _apart(clock, t, None, dt)
    if step < dt / SUSPECT and clock.serial:
        raise DataError(
            f"{apart} If these are dates as a spreadsheet or MATLAB counts them, pass {flag('dates', 'serial')}; "
            f"if they are the model's time, {clock.scaled('* 1')}."
        )
    if step != dt and t.max() >= 10_000 and fits_clock(t).all() and np.median(np.diff(as_seconds(t))) == dt:
        warn(f"{apart} If they are a clock, put '(hhmmss)' in the header.")
    elif misfit(step, dt) > SUSPECT:
        factor = min(_FACTORS, key=lambda it: misfit(it, misfit(step, dt)))
        converted = clock.scaled(f"/ {factor}" if step > dt else f"* {factor}")
        remedy = f"To convert them, pass {converted}; to keep them, {clock.scaled('* 1')}."
        if misfit(factor, misfit(step, dt)) > _TELLING:
            remedy = f"To confirm that, pass {clock.scaled('* 1')}; another factor converts them."
        warn(f"{apart} They were taken to be in the model's unit. {remedy}")


def _fine_unit(clock: TimeColumn, t: Array, dt: float, asked: str) -> str | None:
    """Samples that lie just a thousand or a million ``dt`` apart are not sparse, but counted in ticks."""
    for unit in ("ms", "us", "ns"):
        if (factor := SECONDS[asked] / SECONDS[unit]) > 999 and misfit(spacing(t) / factor, dt) < _TELLING:
            warn(
                f"{_apart(clock, t, None, dt)} They were taken to be in {unit}. To confirm that, pass "
                f"{clock.scaled(f'/ {factor:.0f}')}; to keep the numbers, {clock.scaled('* 1')}."
            )
            return unit
    return None
