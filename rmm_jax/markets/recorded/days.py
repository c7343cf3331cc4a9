"""From files to the windows of each of their days."""

from collections.abc import Iterator

from rmm_jax.config.checks import require_whole
from rmm_jax.config.names import parse_clock
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths, read_days
from rmm_jax.data.identity import span_of
from rmm_jax.data.tape import DAY, Tape, clock
from rmm_jax.markets.recorded.windows import Hours, Piece, Windows, covered, find_windows, pieces
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress

Clock = str | int | None  # "10:00", or seconds after midnight
_MAX_HELD_EVENTS = 2**27


def read_pieces(
    paths: Paths, config: Config, hours: Hours, symbol: str | None, progress: Progress
) -> tuple[list[Piece], list[str]]:
    """Every window of every day, in order and in memory; and each day's span."""
    days, spans, events = [], [], 0
    for tape, windows in days_with_windows(paths, config, hours, symbol, progress):
        own = list(pieces(tape, windows.starts, hours.episode_seconds, config.maker))
        days.append(((tape.label, tape.time[0]), own))
        if own:
            spans.append(span_of(tape, own[0].starts[0], own[-1].starts[-1] + own[-1].seconds))
        if (events := events + sum(len(piece.time) for piece in own)) > _MAX_HELD_EVENTS:
            raise InputError(f"a recording holds up to {_MAX_HELD_EVENTS:,} events; use backtest")
    days.sort(key=lambda day: day[0])
    return [piece for _, own in days for piece in own], spans


def checked_hours(start: Clock, end: Clock, episode_seconds: int) -> Hours:
    require_whole("the seconds of an episode", episode_seconds, 1, DAY)
    first, last = (None if time is None else parse_clock(time) for time in (start, end))
    if (DAY if last is None else last) - (first or 0) < episode_seconds:
        raise InputError(
            f"from {clock(first or 0)} to {clock(DAY if last is None else last)} there is no room "
            f"for an episode of {episode_seconds} seconds"
        )
    return Hours(first, last, episode_seconds)


def days_with_windows(
    paths: Paths, config: Config, hours: Hours, symbol: str | None, progress: Progress
) -> Iterator[tuple[Tape, Windows]]:
    """Every day, with its windows. If no day has any, it ends by saying why."""
    found, halted, name = 0, 0, ""
    spans: list[int] = []
    for tape in read_days(paths, config.market.tick_size, symbol, progress=progress):
        windows, name = find_windows(tape, hours), name or tape.name
        found, halted = found + len(windows.starts), halted + windows.halted
        spans += covered(tape)
        yield tape, windows
        del tape
    if not found:
        cause = "every window starts in a halt" if halted else "covers no whole window"
        raise InputError(
            f"{name} runs from {clock(min(spans))} to {clock(max(spans))} on its own clock, and "
            f"{cause}; change --from, --to or --episode-seconds"
        )
