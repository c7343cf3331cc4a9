"""Statistics of a book that are measured alike on data and on the simulator."""

from dataclasses import dataclass, field

import numpy as np

_WIDEST_SPREAD = 4096
DEPTH_EDGES = np.unique(np.round(np.geomspace(1, 2**31, 2000)))


@dataclass
class BookTally:
    """Seconds spent at each spread and at each size of a best quote, and sampled mids."""

    spreads: np.ndarray = field(default_factory=lambda: np.zeros(_WIDEST_SPREAD + 1))
    depths: np.ndarray = field(default_factory=lambda: np.zeros(len(DEPTH_EDGES)))
    step: float = 0.0  # seconds between mids
    mids: list[np.ndarray] = field(default_factory=list)  # ticks, a path for each day or episode

    def add(self, spread: np.ndarray, depths: np.ndarray, seconds: np.ndarray) -> None:
        """Count books that each held for so many `seconds`. `depths` is int[2 sides, books]."""
        ticks = np.clip(np.round(spread), 0, _WIDEST_SPREAD).astype(int)
        self.spreads += np.bincount(ticks, seconds, len(self.spreads))
        for side in depths:
            bins = np.searchsorted(DEPTH_EDGES, side, side="right") - 1
            self.depths += np.bincount(bins, seconds / 2, len(self.depths))

    @property
    def mean_spread(self) -> float:
        return float(np.average(np.arange(len(self.spreads)), weights=self.spreads))

    @property
    def mean_depth(self) -> float:
        return float(np.average(DEPTH_EDGES, weights=self.depths))

    def signature(self, lag: int) -> tuple[float, float]:
        """σ at `lag` steps, in ticks per root second, and its standard error over the paths."""
        mean_squares = []
        for path in self.mids:
            moves = path[lag:] - path[:-lag]
            if not np.isnan(moves).all():  # a path may be too short, or halted throughout
                mean_squares.append(np.nanmean(moves**2))
        if not any(mean_squares):
            return 0.0, 0.0
        variances = np.array(mean_squares) / (lag * self.step)
        sigma = float(np.sqrt(variances.mean()))
        variance_error = variances.std() / np.sqrt(variances.size)
        return sigma, float(variance_error / (2 * sigma))


def autocorrelation(buys: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Of the signs of market orders, at each lag."""
    signs = buys - buys.mean()
    covariances = np.array([np.mean(signs[lag:] * signs[:-lag]) for lag in lags])
    return covariances / max(signs.var(), 1e-12)
