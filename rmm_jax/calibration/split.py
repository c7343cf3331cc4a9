"""Reading a stock's days, and parting each into hours to fit and hours to hold out."""

import logging
from dataclasses import dataclass

from rmm_jax.calibration.moves import Flow, flow_of, usable_levels
from rmm_jax.calibration.rates import Summary
from rmm_jax.config.names import parse_clock
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths, read_days
from rmm_jax.data.hours import Clock, Hours, find_windows
from rmm_jax.data.tape import DAY, Tape, clock
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress

LEVELS, FEWEST_EVENTS, FEWEST_HELD_OUT, MOST_EVENTS = 5, 5000, 500, 1_000_000
EPISODE_SECONDS = 300
_FITTED_SHARE = 0.75
_INSTEAD = "Use deeper files, or `rmm calibrate lobster`, which needs only the best prices"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    paths: Paths
    symbol: str | None
    start: int  # seconds after midnight, on every day
    end: int  # of the fit, and the start of what is held out
    until: int
    fitted: list[Flow]  # for each day
    held_out: list[Flow]
    summary: Summary  # of the fitted hours


def read_split(
    paths: Paths,
    config: Config,
    symbol: str | None,
    times: tuple[Clock, Clock, Clock],
    progress: Progress,
) -> Split:
    """`times` are the start, the end and the `until`. The first day decides those left as None."""
    asked = [None if time is None else parse_clock(time) for time in times]
    fitted: list[Flow] = []
    held_out: list[Flow] = []
    for tape in read_days(paths, config, symbol, LEVELS, progress):
        if tape.books.levels < 2:
            raise InputError(f"{tape.name} has only one level of the book. {_INSTEAD}")
        if not fitted:  # the first day sets the hours and the depth for all
            start, end, until = _hours(tape, *asked)
            levels = min(usable_levels(tape, start, end), LEVELS)
            summary = Summary(tape.name)
        if levels < 2 or tape.prices.shape[2] < levels:
            raise InputError(
                f"{tape.name} often has fewer than {max(levels, 2)} levels a side from "
                f"{clock(start)} to {clock(end)}. {_INSTEAD}"
            )
        fitted.append(flow_of(tape, start, end, levels))
        held_out.append(flow_of(tape, end, until, levels))
        first, last = tape.trimmed(0)
        if max(start, first) < min(end, last):
            summary.add(tape, max(start, first), min(end, last))
        if sum(flow.events for flow in fitted) >= MOST_EVENTS:
            _log.warning(
                "%s events are enough for a fit, so any further days are not read",
                f"{MOST_EVENTS:,}",
            )
            break
    _require(fitted, FEWEST_EVENTS, summary.name, start, end, "to fit")
    _require(held_out, FEWEST_HELD_OUT, summary.name, end, until, "to score the fit on")
    return Split(paths, symbol, start, end, until, _latest(fitted), _latest(held_out), summary)


def _latest(days: list[Flow]) -> list[Flow]:
    """The days that have events, each cut to its last `MOST_EVENTS`."""
    return [day.rows(slice(-MOST_EVENTS, None)) for day in days if day.events]


def _hours(
    tape: Tape, start: int | None, end: int | None, until: int | None
) -> tuple[int, int, int]:
    """The three times, kept within the tape's session. It supplies those left as None."""
    seconds = find_windows(tape, Hours(start, until, 1)).starts
    if len(seconds):
        start, until = int(seconds[0]), int(seconds[-1]) + 1
        end = start + int(_FITTED_SHARE * (until - start)) if end is None else end
        if until > DAY and end < start:  # the session runs over midnight, and so does the fit
            end += DAY
        if min(end - start, until - end) >= EPISODE_SECONDS:
            return start, end, until
    first, last = map(clock, tape.trimmed(0))
    raise InputError(
        f"{tape.name} runs from {first} to {last} on its own clock. It needs {EPISODE_SECONDS} s "
        "to fit (--from to --to), and as long again to score (--to to --until)"
    )


def _require(flows: list[Flow], fewest: int, name: str, start: int, end: int, purpose: str) -> None:
    events = sum(flow.events for flow in flows)
    if events < fewest:
        raise InputError(
            f"{name} has {events:,} events {purpose} from {clock(start)} to {clock(end)}, and "
            f"{fewest:,} are needed. Add days, move --to, or use `rmm calibrate lobster`, which "
            "needs few"
        )
