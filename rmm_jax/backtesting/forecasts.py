"""What each signal says of the mid's moves, and whether it says too much to be a forecast."""

import logging
from typing import Any

import numpy as np

from rmm_jax.config.names import parse_signal
from rmm_jax.data.tape import SECOND, Mids
from rmm_jax.markets.recorded.days import Day, Reading

HORIZONS = (0.1, 1.0, 10.0, 60.0)  # seconds
INFORMED = "is planted from the tape's own future, so this is an informed reference and no result"
_LEAK, _FEWEST_ROWS = 0.5, 30
_log = logging.getLogger(__name__)


class Correlation:
    """Of pairs that come in batches. Those with a NaN are left out."""

    def __init__(self) -> None:
        self.count, self._means, self._products = 0, np.zeros(2), np.zeros((2, 2))

    def add(self, x: np.ndarray, y: np.ndarray) -> None:
        pairs = np.stack([x, y])[:, ~np.isnan(x + y)]
        if count := pairs.shape[1]:
            shift, centred = pairs.mean(1) - self._means, pairs - pairs.mean(1, keepdims=True)
            share = count / (self.count + count)
            self._products += centred @ centred.T + np.outer(shift, shift) * self.count * share
            self._means, self.count = self._means + share * shift, self.count + count

    @property
    def value(self) -> float | None:
        (xx, xy), (_, yy) = self._products
        return float(xy / np.sqrt(xx * yy)) if xx > 0 and yy > 0 else None


class Forecasts:
    """Show it each day of a reading. Rows count from when the maker can see them."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._seen = reading, dict[tuple[str, Any], Correlation]()

    def add(self, day: Day) -> None:
        if not (day.signals and len(day.windows.starts)):
            return
        mids, (start, end) = Mids(day.tape), day.hours
        for name, rows in day.signals.items():
            time = rows.time + round(self._reading.config.signal.lag_seconds * SECOND)
            kept = np.append(np.diff(time) > 0, True)[: len(time)]
            kept &= (time >= start * SECOND) & (time <= end * SECOND)
            time, value = time[kept], rows.value[kept]
            now = mids.at(time)
            for seconds in HORIZONS:
                span = round(seconds * SECOND)
                self._of(name, -seconds).add(value, now - mids.at(time - span))
                self._of(name, seconds).add(value, mids.at(time + span) - now)
            self._of(name, "value").add(value[:-1], np.diff(now))
            self._of(name, "change").add(np.diff(value)[:-1], np.diff(now)[1:])

    def summary(self) -> list[dict[str, Any]]:
        """Also says what the user must know of each."""
        signals = sorted(map(parse_signal, self._reading.config.signal.sources))
        rows = [self._row(name, planted is not None) for name, _, planted in signals]
        for row in rows:
            _log.info("%.1f%% of the decisions have the signal %s", 100 * row["share"], row["name"])
            if row["warning"]:
                _log.warning("%s", row["warning"])
        return rows

    def _row(self, name: str, planted: bool) -> dict[str, Any]:
        tests = {what: self._of(name, what) for what in ("value", "change")}
        found = {w: c.value or 0 for w, c in tests.items() if c.count >= _FEWEST_ROWS}
        what = max(found, key=lambda what: abs(found[what]), default="")
        leaks = not planted and abs(found.get(what, 0)) > _LEAK
        leak = (
            f"may leak the future: its {what} has a correlation of {found.get(what, 0):.2f} with "
            "the mid's move until its next row. If rows are bars labelled with their start, label "
            "them with their end, or set signal.lag_seconds. A weaker leak would pass this test"
        )
        return {
            "name": name,
            "informed": planted,
            "share": self._reading.share_with(name),
            "leaks": leaks,
            "warning": f"the signal {name} {INFORMED if planted else leak}" * (planted or leaks),
            **{
                when: {f"{s:g}": self._of(name, sign * s).value for s in HORIZONS}
                for when, sign in (("before", -1), ("after", 1))
            },
        }

    def _of(self, name: str, what: Any) -> Correlation:
        return self._seen.setdefault((name, what), Correlation())
