"""What each signal says of the mid's moves, and whether it says too much to be a forecast."""

import logging
from collections import defaultdict
from typing import Any

import numpy as np

from rmm_jax.config.names import parse_signal
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import SECOND, Mids
from rmm_jax.markets.recorded.days import Day, Tally

HORIZONS = (0.1, 1.0, 10.0, 60.0)  # seconds
INFORMED = "is planted from the tape's own future, so this is an informed reference and no result"
_LEAK, _LEAK_AT_A_HORIZON, _FEWEST_ROWS = 0.5, 0.65, 30
_TAME = 0.002, 0.998  # quantiles
_log = logging.getLogger(__name__)


class Correlation:
    """Of pairs that come in batches. Those with a NaN are left out."""

    def __init__(self) -> None:
        self.count = 0
        self._means = np.zeros(2)
        self._products = np.zeros((2, 2))  # of the distances from the means

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        pairs = np.stack([x, y])[:, ~np.isnan(x + y)]
        if pairs.size:
            batch = Correlation()
            centred = pairs - pairs.mean(axis=1, keepdims=True)
            batch.count, batch._means = pairs.shape[1], pairs.mean(axis=1)
            batch._products = centred @ centred.T
            self.join(batch)

    def join(self, other: "Correlation") -> None:
        """By the update of Chan, Golub and LeVeque, which loses no digits to large means."""
        if other.count == 0:
            return
        shift = other._means - self._means
        share = other.count / (self.count + other.count)
        self._products += other._products + np.outer(shift, shift) * self.count * share
        self._means += share * shift
        self.count += other.count

    @property
    def value(self) -> float | None:
        (xx, xy), (_, yy) = self._products
        return float(xy / np.sqrt(xx * yy)) if xx > 0 and yy > 0 else None


class Forecast:
    """One signal's correlations with the mid's moves."""

    def __init__(self) -> None:
        self.before = {seconds: Correlation() for seconds in HORIZONS}
        self.after = {seconds: Correlation() for seconds in HORIZONS}
        self._until_next_row: dict[tuple[str, str], Correlation] = defaultdict(Correlation)
        self._seconds_covered = 0.0

    def add(self, time: np.ndarray, value: np.ndarray, mids: Mids, hours: tuple[int, int]) -> None:
        """A day's rows, at the times from which the maker can see them."""
        last_of_its_time = np.diff(time, append=np.iinfo(np.int64).max) != 0
        time, value = time[last_of_its_time], value[last_of_its_time]
        start, end = hours
        played = (time >= start * SECOND) & (time <= end * SECOND)
        self._add_horizons(time[played], value[played], mids)
        known = played & ~np.isnan(value)
        if known.sum() < 2:
            return
        # One wild row would drown any correlation.
        time, value = time[known], np.clip(value[known], *np.quantile(value[known], _TAME))
        # Bars that were filled forward would hide their leak among rows that say little or nothing.
        changes = np.abs(np.diff(value))
        for rows, least in (("news", 0.0), ("jumps", np.sqrt(np.mean(changes**2)) / 2)):
            kept = np.append(True, changes > least)
            self._add_next_rows(rows, time[kept], value[kept], mids)

    def join(self, later: "Forecast") -> None:
        for seconds in HORIZONS:
            self.before[seconds].join(later.before[seconds])
            self.after[seconds].join(later.after[seconds])
        for rows, correlation in later._until_next_row.items():
            self._until_next_row[rows].join(correlation)
        self._seconds_covered += later._seconds_covered

    def leak(self) -> str:
        """The words of a warning; empty if it is not too good to be a forecast."""
        found = [
            (what, correlation.value or 0.0)
            for (_, what), correlation in self._until_next_row.items()
            if correlation.count >= _FEWEST_ROWS
        ]
        what, worst = max(found, key=lambda pair: abs(pair[1]), default=("", 0.0))
        if abs(worst) <= _LEAK:
            return self._leak_at_a_horizon()
        return (
            f"may leak the future: its {what} has a correlation of {worst:.2f} with "
            "the mid's move until its next value. If rows are bars labelled with their start, "
            "label them with their end, or set signal.lag_seconds. A weaker leak would pass this "
            "test"
        )

    def _leak_at_a_horizon(self) -> str:
        """As when a model's target is given in place of its forecast."""
        for seconds, correlation in self.after.items():
            # Rows within one horizon see much the same move, and so count as one.
            enough = self._seconds_covered >= _FEWEST_ROWS * seconds
            found = correlation.value or 0.0
            if enough and correlation.count >= _FEWEST_ROWS and abs(found) > _LEAK_AT_A_HORIZON:
                return (
                    f"may leak the future: it has a correlation of {found:.2f} with the mid's move "
                    f"over the next {seconds:g} s. Is it a model's target, and not its forecast?"
                )
        return ""

    def _add_horizons(self, time: np.ndarray, value: np.ndarray, mids: Mids) -> None:
        now = mids.at(time)
        if len(time):
            self._seconds_covered += (time[-1] - time[0]) / SECOND
        for seconds in HORIZONS:
            span = round(seconds * SECOND)
            self.before[seconds].add(value, now - mids.at(time - span))
            self.after[seconds].add(value, mids.at(time + span) - now)

    def _add_next_rows(self, rows: str, time: np.ndarray, value: np.ndarray, mids: Mids) -> None:
        moves = np.diff(mids.at(time))
        self._until_next_row[rows, "value"].add(value[:-1], moves)
        self._until_next_row[rows, "change"].add(np.diff(value)[:-1], moves[1:])


def forecasts_of(day: Day, config: Config) -> dict[str, Forecast]:
    if not day.signals or not len(day.windows.starts):
        return {}
    mids, lag = Mids(day.tape), round(config.signal.lag_seconds * SECOND)
    forecasts = {name: Forecast() for name in day.signals}
    for name, rows in day.signals.items():
        forecasts[name].add(rows.time + lag, rows.value, mids, day.hours)
    return forecasts


def summary_of(
    days: list[dict[str, Forecast]], tally: Tally, config: Config
) -> list[dict[str, Any]]:
    """A row for each signal. It also says what the user must know of each."""
    rows = []
    for name, _, planted, _ in sorted(map(parse_signal, config.signal.sources)):
        forecast = Forecast()
        for of_a_day in filter(None, days):
            forecast.join(of_a_day[name])
        warning = INFORMED if planted else forecast.leak()
        share = tally.known[name] / tally.decisions
        _log.info("%.1f%% of the decisions have the signal %s", 100 * share, name)
        if warning:
            _log.warning("the signal %s %s", name, warning)
        rows.append(
            {
                "name": name,
                "informed": planted is not None,
                "share": share,
                "leaks": bool(warning) and not planted,
                "warning": f"the signal {name} {warning}" if warning else "",
                "before": _values(forecast.before),
                "after": _values(forecast.after),
            }
        )
    return rows


def _values(by_horizon: dict[float, Correlation]) -> dict[str, float | None]:
    return {f"{seconds:g}": correlation.value for seconds, correlation in by_horizon.items()}
