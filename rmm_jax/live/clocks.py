"""The times that a quoter is told, which may run backwards or be in the wrong unit."""

from dataclasses import dataclass, field

from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.live import given
from rmm_jax.live.given import BadValue, Number

_DATES = range(1_100_000_000, 2_500_000_000)  # in seconds since 1970: from 2004 to 2049
_LONGEST_SILENCE = 10 * DAY * SECOND
# No feed keeps up a book message every 5 µs, and in milliseconds that is one every 5 s.
_SHORTEST_MEAN_GAP, _BOOKS_TO_JUDGE_BY = 5_000, 100


class WrongUnit(BadValue):
    def __init__(self, time: Number, unit: str, nanoseconds: int) -> None:
        super().__init__(
            f"a time of {time}, which looks like {unit} since 1970: give nanoseconds, or start a "
            "simulated clock at 0"
        )
        self.nanoseconds = nanoseconds


@dataclass
class Clocks:
    """Each stream has its own: the book, the trades, each signal, and the decisions."""

    latest: dict[str, int] = field(default_factory=dict)
    first_decision: int | None = None
    books: int = 0  # how often the book's time has moved on since then

    def advance(self, stream: str, given_time: Number) -> int:
        """A time that runs backwards is a fault, but the stream goes on from it."""
        time = given.nanoseconds(given_time)
        before = self.latest.get(stream)
        if before is None or abs(time - before) >= _LONGEST_SILENCE:
            self._require_nanoseconds(time, given_time)
        before = time if before is None else before
        self.latest[stream] = time
        if time < before:
            raise BadValue(f"a time that runs backwards, from {before} to {time}")
        if stream == "book" and time > before and self.first_decision is not None:
            self.books += 1
        return time

    def too_slow(self, time: int) -> str:
        """Why a clock that is no date seems to be in a larger unit, if it does."""
        if self.first_decision is None or self.books < _BOOKS_TO_JUDGE_BY:
            return ""
        if 0 <= time - self.first_decision < self.books * _SHORTEST_MEAN_GAP:
            return "the clock barely moves: is it in milliseconds? Give nanoseconds"
        return ""

    def _require_nanoseconds(self, time: int, given_time: Number) -> None:
        """A simulated clock passes through the same numbers, and may if it ran up to them."""
        newest = max(self.latest.values(), default=None)
        if newest is not None and abs(time - newest) < _LONGEST_SILENCE:
            return
        if time // 10**6 in _DATES:
            raise WrongUnit(given_time, "microseconds", time * 10**3)
        if time // 10**3 in _DATES:
            raise WrongUnit(given_time, "milliseconds", time * 10**6)
        # A simulation may well begin at 2,000,000,000, but not at a fraction of a nanosecond.
        if time in _DATES and (newest is not None or float(given_time) != time):
            raise WrongUnit(given_time, "seconds", time * SECOND)


@dataclass
class Stopwatch:
    """Nanoseconds that only ever add up, for the limits on how often the quoter sends."""

    elapsed: int = 0
    previous: int = 0  # the time of the last reading
    last_forward: int = 0  # and of the last one that did not go backwards

    def read(self, time: int) -> int:
        """A clock that falls back and then recovers is not counted twice."""
        if time >= self.last_forward:
            self.elapsed += time - self.last_forward
            self.last_forward = time
        elif time > self.previous:
            self.elapsed += time - self.previous
            self.last_forward = time
        self.previous = time
        return self.elapsed
