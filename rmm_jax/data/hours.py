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
        if self.start is None or self.end is None:
            return 0
        over_midnight = self.end < self.start
        return self.start if over_midnight else 0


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

    def join(self, later: "NoEpisodes") -> None:
        self._name = self._name or later._name
        self._episodes += later._episodes
        self._causes.update(later._causes)
        self._seconds += later._seconds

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
    """From its first event to its last, rounded outwards to whole seconds."""
    first, last = int(tape.time[0]), int(tape.time[-1])
    return first // SECOND, (last + SECOND - 1) // SECOND


def find_windows(tape: Tape, hours: Hours) -> Windows:
    if hours.episode_seconds is None:
        return _whole_day(tape, hours)
    first, last = covered(tape)
    seconds = hours.episode_seconds
    causes = np.full(last - first, _UNASKED, object)  # for each second of the tape

    def mark(start: float, end: float, cause: str) -> None:
        start, end = np.clip([start, end], first, last) - first
        causes[math.floor(start) : math.ceil(end)] = cause

    asked = asked_spans(tape, hours)
    in_each_span = [np.arange(a, b - seconds + 1, seconds) for a, b in asked]
    starts = np.concatenate([np.zeros(0, np.int64), *in_each_span])
    inside = (starts >= first) & (starts + seconds <= last)
    usable = inside.copy()
    for start, end in asked:
        mark(start, end, _SHORT)
    # Closed hours are marked last, so that a hole within them counts as closed.
    for gap in sorted(tape.gaps, key=lambda gap: gap.cause == CLOSED):
        mark(*gap)
        # As at a tape's own ends, the second in which the data stops or begins is covered.
        ends_before = (starts + seconds <= np.ceil(gap.start)) & (starts + seconds < gap.end)
        starts_after = starts >= max(np.floor(gap.end), gap.start)
        usable &= ends_before | starts_after
    before = np.searchsorted(tape.time, _first_moments(tape, starts), side="right") - 1
    halted = usable & (before >= 0) & tape.halted[before]
    for start, dropped in zip(starts[usable], halted[usable], strict=True):
        causes[start - first : start - first + seconds] = HALTED if dropped else _PLAYED
    left_out = {cause: int(np.sum(causes == cause)) for cause in sorted(set(causes) - {_PLAYED})}
    return Windows(
        starts=starts[usable & ~halted],
        seconds=seconds,
        left_out=left_out,
        halted=int(halted.sum()),
        uncovered=int(sum(~inside)),
    )


def _first_moments(tape: Tape, starts: np.ndarray) -> np.ndarray:
    """Of the data in each window: its start, or the end of a hole in its first second."""
    moments = starts * SECOND
    for gap in tape.gaps:
        if gap.cause != CLOSED and math.isfinite(gap.end):
            moments[starts == math.floor(gap.end)] = round(gap.end * SECOND)
    return moments


def _whole_day(tape: Tape, hours: Hours) -> Windows:
    """One episode: the stretch between holes in the data that has the most seconds of trading."""
    by_second = find_windows(tape, hours._replace(episode_seconds=1))
    holes = np.sort([gap.start for gap in tape.gaps if gap.cause != CLOSED])
    stretch = np.searchsorted(holes, by_second.starts, side="right")
    longest = np.bincount(stretch, minlength=1).argmax()
    played = by_second.starts[stretch == longest]
    in_other_stretches = len(by_second.starts) - len(played)
    left_out = Counter(by_second.left_out) + Counter({_SHORT: in_other_stretches})
    seconds = 1
    if len(played):
        start, end = played[0], played[-1] + 1
        seconds = int(end - start)
        # Halts and pauses within it are played.
        within = Counter(find_windows(tape, Hours(start, end, 1)).left_out)
        del within[_UNASKED]
        left_out -= within
    return Windows(played[:1], seconds, dict(left_out), halted=0, uncovered=0, whole_day=True)


def _length(start: int, end: int) -> int:
    if end < start:  # it is on the next date
        end += DAY
    return end - start


def asked_spans(tape: Tape, hours: Hours) -> list[tuple[int, int]]:
    """The stretches of this trading day that the user means, on the tape's clock."""
    opens, closes = tape.open
    _, tape_end = covered(tape)
    if hours.start is not None and hours.end is not None:
        spans = []
        for days in range(-1, 3):  # a trading day may touch several dates
            start = hours.start + days * DAY
            end = start + _length(hours.start, hours.end)
            if start < max(closes, tape_end) and end > opens:
                spans.append((start, end))
        return spans

    flow_start = int(tape.time[tape.begins] // SECOND)
    session_start, session_end = tape.session or (opens, tape_end)
    if hours.start is not None:
        # The last time that the clock shows it before the venue closes.
        start = hours.start + (closes - 1 - hours.start) // DAY * DAY
        end = session_end if start < session_end else closes
        return [(start, min(tape_end, end))]
    if hours.end is not None:
        # The first time that the clock shows it after the venue opens.
        end = hours.end - (hours.end - opens - 1) // DAY * DAY
        start = session_start if end > session_start else opens
        return [(max(flow_start, start), end)]
    return [(max(flow_start, session_start), min(tape_end, session_end))]
