"""Statistics of a flow, measured alike on a tape and on any market's output."""

from collections.abc import Sequence

import numpy as np

from rmm_jax.calibration.facts import autocorrelation
from rmm_jax.calibration.moves import Flow, joined, signs_of
from rmm_jax.markets.fitted.book import Deed

LAG_SECONDS = np.array([0.1, 0.3, 1, 3, 10, 30, 60, 120])
SIGN_LAGS = np.array([1, 2, 3, 5, 8, 12, 20, 30])
_BINS, _BLOCKS, _RETURN_SECONDS = 20, 10, 10


def samples(flows: Sequence[Flow]) -> dict[str, np.ndarray]:
    """The values behind each histogram, in order of time. Most have one for each event."""
    moves, book, _ = joined(list(flows))
    every, best = np.arange(len(moves.side)), book.sizes[:, :, 0]
    behind = book.heights[every, moves.side, 0] - book.heights[every, moves.side, moves.level]
    adds = moves.deed <= Deed.OPEN
    return {
        "spread (ticks)": book.spread,
        "size at the best (shares)": best.ravel(),
        "size of an order (shares)": moves.size[adds],
        "imbalance": (best[:, 0] - best[:, 1]) / best.sum(axis=1),
        "wait (seconds)": moves.wait,
        "placement depth (ticks)": (behind - (moves.deed == Deed.OPEN) * moves.distance)[adds],
        "cancellation depth (ticks)": behind[moves.deed == Deed.CANCEL],
        f"{_RETURN_SECONDS} s return (ticks)": _returns(flows, _RETURN_SECONDS),
    }


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Up to twenty bins of equal shares. A value that fills a whole share has a bin to itself."""
    quantiles = np.quantile(
        values if len(values) else [0], np.arange(1, _BINS) / _BINS, method="lower"
    )
    edges, counts = np.unique(quantiles, return_counts=True)
    distinct = np.unique(values)
    following = distinct[1:][np.isin(distinct[:-1], edges[counts > 1])]
    return np.union1d(edges, following).astype(float)


def histogram(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    counts = np.bincount(np.searchsorted(edges, values, side="right"), minlength=len(edges) + 1)
    return np.asarray(counts / max(len(values), 1))


def distances(values: np.ndarray, held_out: Sequence[np.ndarray], edges: np.ndarray) -> np.ndarray:
    """Half the L1 distance between the histograms, from 0 to 1. `held_out` comes in parts.

    The first entry is that; the rest each leave out one of the parts, for `jackknife`.
    """
    counts = np.array([len(part) * histogram(part, edges) for part in held_out])
    whole = counts.sum(axis=0)
    versions = np.array([whole, *(whole - counts)])
    shares = versions / np.maximum(versions.sum(axis=1, keepdims=True), 1)
    return np.asarray(np.abs(histogram(values, edges) - shares).sum(axis=1) / 2)


def tenths(values: np.ndarray) -> list[np.ndarray]:
    return np.array_split(values, _BLOCKS)


def jackknife(estimates: np.ndarray) -> tuple[float, float]:
    return float(estimates[0]), float(np.sqrt((len(estimates) - 2) * estimates[1:].var()))


def signature(flows: Sequence[Flow]) -> np.ndarray:
    """The mid's volatility at each lag, in ticks per root second."""
    return np.array([np.sqrt(_mean(_returns(flows, lag) ** 2) / lag) for lag in LAG_SECONDS])


def sign_memory(flows: Sequence[Flow]) -> np.ndarray:
    signs = np.concatenate([signs_of(flow) for flow in flows])
    buys = signs[signs != 0] > 0
    return autocorrelation(buys, SIGN_LAGS) if len(buys) > SIGN_LAGS[-1] else SIGN_LAGS * np.nan


def response(flows: Sequence[Flow]) -> np.ndarray:
    """Ticks by which the mid has followed a market order, at each lag."""

    def moves(flow: Flow, lag: float) -> np.ndarray:
        signs, time = signs_of(flow), _times(flow)
        rows = np.flatnonzero((signs != 0) & (time + lag <= time[-1]))
        return np.asarray(
            signs[rows] * (_mids(flow, time[rows] + lag) - flow.before.twice_mid[rows] / 2)
        )

    return np.array([_mean(np.concatenate([moves(f, lag) for f in flows])) for lag in LAG_SECONDS])


def _returns(flows: Sequence[Flow], lag: float) -> np.ndarray:
    """Over a lag, starting each second."""
    starts = (np.arange(_times(flow)[0], flow.seconds - lag) for flow in flows)
    return np.concatenate(
        [_mids(f, t + lag) - _mids(f, t) for f, t in zip(flows, starts, strict=True)]
    )


def _mids(flow: Flow, times: np.ndarray) -> np.ndarray:
    return np.asarray(
        flow.after.twice_mid[np.searchsorted(_times(flow), times, side="right") - 1] / 2
    )


def _times(flow: Flow) -> np.ndarray:
    return np.cumsum(flow.moves.wait, dtype=float)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
