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
    event, best = np.arange(len(moves.side)), book.sizes[:, :, 0]
    # Ticks behind the best price: of the level that a move names, and of an order that it adds.
    behind = book.heights[event, moves.side, 0] - book.heights[event, moves.side, moves.level]
    placed_behind = np.where(moves.deed == Deed.OPEN, behind - moves.distance, behind)
    adds = np.isin(moves.deed, (Deed.JOIN, Deed.OPEN))
    return {
        "spread (ticks)": book.spread,
        "size at the best (shares)": best.ravel(),
        "size of an order (shares)": moves.size[adds],
        "imbalance": (best[:, 0] - best[:, 1]) / best.sum(axis=1),
        "wait (seconds)": moves.wait,
        "placement depth (ticks)": placed_behind[adds],
        "cancellation depth (ticks)": behind[moves.deed == Deed.CANCEL],
        f"{_RETURN_SECONDS} s return (ticks)": _returns(flows, _RETURN_SECONDS),
    }


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Up to twenty bins of equal shares. A value that fills a whole share has a bin to itself."""
    if len(values) == 0:
        return np.zeros(1)
    quantiles = np.quantile(values, np.arange(1, _BINS) / _BINS, method="lower")
    edges, counts = np.unique(quantiles, return_counts=True)
    # Such a value is an edge more than once. The next value that occurs closes its bin.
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
    """An estimate and its standard error, from that estimate and those that leave out a block."""
    whole, partial = estimates[0], estimates[1:]
    return float(whole), float(np.sqrt((len(partial) - 1) * partial.var()))


def signature(flows: Sequence[Flow]) -> np.ndarray:
    """The mid's volatility at each lag, in ticks per root second."""
    return np.array([np.sqrt(_mean(_returns(flows, lag) ** 2) / lag) for lag in LAG_SECONDS])


def sign_memory(flows: Sequence[Flow]) -> np.ndarray:
    """The autocorrelation of market orders' signs at each lag; NaN if there are too few."""
    signs = np.concatenate([signs_of(flow) for flow in flows])
    buys = signs[signs != 0] > 0
    if len(buys) <= SIGN_LAGS[-1]:
        return np.full(len(SIGN_LAGS), np.nan)
    return autocorrelation(buys, SIGN_LAGS)


def response(flows: Sequence[Flow]) -> np.ndarray:
    """Ticks by which the mid has followed a market order, at each lag."""

    def moves(flow: Flow, lag: float) -> np.ndarray:
        signs, time = signs_of(flow), _times(flow)
        rows = np.flatnonzero((signs != 0) & (time + lag <= time[-1]))
        mid_before = flow.before.twice_mid[rows] / 2
        return np.asarray(signs[rows] * (_mids(flow, time[rows] + lag) - mid_before))

    means = []
    for lag in LAG_SECONDS:
        means.append(_mean(np.concatenate([moves(flow, lag) for flow in flows])))
    return np.array(means)


def _returns(flows: Sequence[Flow], lag: float) -> np.ndarray:
    """The mid's moves over `lag` seconds, in ticks, starting each second."""
    returns = []
    for flow in flows:
        starts = np.arange(_times(flow)[0], flow.seconds - lag)
        returns.append(_mids(flow, starts + lag) - _mids(flow, starts))
    return np.concatenate(returns)


def _mids(flow: Flow, times: np.ndarray) -> np.ndarray:
    last_move = np.searchsorted(_times(flow), times, side="right") - 1
    return np.asarray(flow.after.twice_mid[last_move] / 2)


def _times(flow: Flow) -> np.ndarray:
    return np.cumsum(flow.moves.wait, dtype=float)


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
