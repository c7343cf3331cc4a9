"""Which seconds of a day become episodes, and why the others do not."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from rmm_jax.config.checks import require_whole
from rmm_jax.config.names import parse_clock
from rmm_jax.data.tape import CLOSED, DAY, SECOND, Tape, clock
from rmm_jax.support.errors import InputError

Clock = str | int | None  # "10:00", or seconds after midnight
HALTED = "the episode would start in a halt"
_PLAYED, _UNASKED, _SHORT = "", "outside the hours", "too short for a whole episode"


class Hours(NamedTuple):
    """Seconds after midnight, for each day. None takes the session's, or else the tape's own.

    An end before the start is on the next date.
    """

    start: int | None = None
    end: int | None = None
    episode_seconds: int | None = 300  # None makes one episode of each day

    @property
    def turn(self) -> int:
        """Where a market that never closes is cut into days, so that these hours stay whole."""
        return self.start if self.start and self.end is not None and self.end < self.start else 0


class Windows(NamedTuple):
    starts: np.ndarray  # seconds after midnight
    seconds: int  # of each
    left_out: dict[str, int]  # the tape's other seconds, by cause
    halted: int  # windows dropped because they begin in a halt
    uncovered: int  # windows dropped because the tape does not cover them
    whole_day: bool = False


class NoEpisodes:
    """Give it each day. If none has an episode, it says why."""

    def __init__(self) -> None:
        self._name, self._episodes = "", 0
        self._causes = Counter[str]()
        self._seconds: list[int] = []

    def add(self, tape: Tape, windows: Windows) -> None:
        self._name = self._name or tape.name
        self._episodes += len(windows.starts)
        self._causes.update(windows.left_out)
        self._seconds += covered(tape)

    def refuse(self) -> None:
        if self._episodes:
            return
        why = "; ".join(f"{cause}: {count:,} s" for cause, count in self._causes.most_common())
        raise InputError(
            f"{self._name} runs from {clock(min(self._seconds))} to {clock(max(self._seconds))} on "
            f"its own clock, and covers no whole window ({why or 'it is one moment'}); change "
            "--from, --to or --episode-seconds"
        )


def checked_hours(start: Clock, end: Clock, episode_seconds: int | str) -> Hours:
    first, last = (None if time is None else parse_clock(time) for time in (start, end))
    if episode_seconds == "day":
        return Hours(first, last, None)
    if isinstance(episode_seconds, str):
        raise InputError(
            f"an episode lasts a whole number of seconds or a 'day', not {episode_seconds!r}"
        )
    require_whole("the seconds of an episode", episode_seconds, 1, DAY)
    if first is not None and last is not None and _length(first, last) < episode_seconds:
        raise InputError(
            f"from {clock(first)} to {clock(last)} there is no room for an episode of "
            f"{episode_seconds} seconds"
        )
    return Hours(first, last, episode_seconds)


def covered(tape: Tape) -> tuple[int, int]:
    """In whole seconds."""
    return int(tape.time[0] // SECOND), int(-(-tape.time[-1] // SECOND))


def find_windows(tape: Tape, hours: Hours) -> Windows:
    if hours.episode_seconds is None:
        return _whole_day(tape, hours)
    (first, last), seconds = covered(tape), hours.episode_seconds
    causes = np.full(last - first, _UNASKED, object)  # for each second of the tape

    def mark(start: float, end: float, cause: str) -> None:
        start, end = np.clip([start, end], first, last) - first
        causes[math.floor(start) : math.ceil(end)] = cause

    asked = asked_spans(tape, hours)
    starts = np.concatenate([np.arange(a, b - seconds + 1, seconds) for a, b in asked])
    inside = (starts >= first) & (starts + seconds <= last)
    usable = inside.copy()
    for start, end in asked:
        mark(start, end, _SHORT)
    for gap in sorted(tape.gaps, key=lambda gap: gap.cause == CLOSED):
        mark(*gap)
        # As at a tape's own ends, the second in which the data stops or begins is covered.
        ends_before = (starts + seconds <= np.ceil(gap.start)) & (starts + seconds < gap.end)
        usable &= ends_before | (starts >= max(np.floor(gap.end), gap.start))
    before = np.searchsorted(tape.time, _first_moments(tape, starts), side="right") - 1
    halted = usable & (before >= 0) & tape.halted[before]
    for start, dropped in zip(starts[usable], halted[usable], strict=True):
        causes[start - first : start - first + seconds] = HALTED if dropped else _PLAYED
    left_out = {cause: int(np.sum(causes == cause)) for cause in sorted(set(causes) - {_PLAYED})}
    return Windows(
        starts[usable & ~halted], seconds, left_out, int(halted.sum()), int(sum(~inside))
    )


def _first_moments(tape: Tape, starts: np.ndarray) -> np.ndarray:
    """Of the data in each window: its start, or the end of a hole in its first second."""
    moments = starts * SECOND
    for gap in tape.gaps:
        if gap.cause != CLOSED and math.isfinite(gap.end):
            moments[starts == math.floor(gap.end)] = round(gap.end * SECOND)
    return moments


def _whole_day(tape: Tape, hours: Hours) -> Windows:
    """From the first second of trading to the last, over pauses but not holes in the data."""
    each = find_windows(tape, hours._replace(episode_seconds=1))
    holes = np.sort([gap.start for gap in tape.gaps if gap.cause != CLOSED])
    stretch = np.searchsorted(holes, each.starts, side="right")
    own = each.starts[stretch == np.bincount(stretch, minlength=1).argmax()]
    seconds = int(own[-1] - own[0]) + 1 if len(own) else 1
    left_out = Counter(each.left_out) + Counter({_SHORT: len(each.starts) - len(own)})
    if len(own):  # halts and pauses within it are played
        left_out -= Counter(
            find_windows(tape, Hours(own[0], own[-1] + 1, 1)).left_out | {_UNASKED: 0}
        )
    return Windows(own[:1], seconds, dict(left_out), 0, 0, whole_day=True)


def _length(start: int, end: int) -> int:
    return end - start + DAY * (end < start)


def asked_spans(tape: Tape, hours: Hours) -> list[tuple[int, int]]:
    """The stretches of this trading day that the user means, on the tape's clock."""
    (opens, closes), (start, end, _) = tape.open, hours
    if start is not None and end is not None:
        shifted = (start + shift * DAY for shift in range(-1, 3))
        spans = [(first, first + _length(start, end)) for first in shifted]
        return [(a, b) for a, b in spans if a < max(closes, covered(tape)[1]) and b > opens]
    flow, last = int(tape.time[tape.begins] // SECOND), covered(tape)[1]
    first, final = tape.session or (opens, last)
    if start is not None:
        start += (closes - 1 - start) // DAY * DAY
        return [(start, min(last, final if start < final else closes))]
    if end is not None:
        end -= (end - opens - 1) // DAY * DAY
        return [(max(flow, first if end > first else opens), end)]
    return [(max(flow, first), min(last, final))]
