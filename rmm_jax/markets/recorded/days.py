"""From files to the windows of each of their days."""

from collections import Counter
from collections.abc import Iterator

from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths, in_units, read_days
from rmm_jax.data.hours import Hours, Windows, covered, find_windows
from rmm_jax.data.identity import span_of
from rmm_jax.data.tape import Tape, clock
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress

_MAX_HELD_BYTES = 4 * 10**9  # the pieces; laying them out for JAX takes as much again, or more


def read_pieces(
    paths: Paths, config: Config, hours: Hours, symbol: str | None, progress: Progress
) -> tuple[list[Piece], list[str], Config]:
    """Every window of every day, in order and in memory; each day's span; and the units."""
    days, spans, held = [], [], 0
    for tape, windows in days_with_windows(paths, config, hours, symbol, progress):
        own, config = [], in_units(config, tape.units)
        for piece in pieces(tape, windows, config.maker):
            own.append(piece)
            if (held := held + piece.bytes) > _MAX_HELD_BYTES:
                raise InputError(
                    f"a recording holds up to {_MAX_HELD_BYTES / 1e9:g} GB of events; use fewer "
                    "hours or days, or `backtest`, which holds one day at a time"
                )
        days.append(((tape.label, tape.time[0]), own))
        if own:
            spans.append(span_of(tape, windows.starts[0], windows.starts[-1] + windows.seconds))
    days.sort(key=lambda day: day[0])
    return [piece for _, own in days for piece in own], spans, config


def days_with_windows(
    paths: Paths, config: Config, hours: Hours, symbol: str | None, progress: Progress
) -> Iterator[tuple[Tape, Windows]]:
    """Every day, with its windows. If no day has any, it ends by saying why."""
    found, name, causes = 0, "", Counter[str]()
    spans: list[int] = []
    for tape in read_days(paths, config, symbol, progress=progress, turn=hours.turn):
        windows, name = find_windows(tape, hours), name or tape.name
        found, spans = found + len(windows.starts), [*spans, *covered(tape)]
        causes.update(windows.left_out)
        yield tape, windows
        del tape
    if not found:
        why = "; ".join(f"{cause}: {seconds:,} s" for cause, seconds in causes.most_common())
        raise InputError(
            f"{name} runs from {clock(min(spans))} to {clock(max(spans))} on its own clock, and "
            f"covers no whole window ({why or 'it is one moment'}); change --from, --to or "
            "--episode-seconds"
        )
