"""The calibrated simulator beside the data that it was fitted to."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.calibration.bare import record
from rmm_jax.calibration.facts import DEPTH_EDGES, BookTally, autocorrelation
from rmm_jax.calibration.rates import Summary
from rmm_jax.config.schema import Config
from rmm_jax.support.plotting import BLACK, ORANGE, legend, new_figure

_EPISODES, _EVENTS = 16, 200_000
_CLOSE = 1.25  # the ratio within which the model is said to match


class _Source(NamedTuple):
    """What is measured of the data, or of the model."""

    label: str
    colour: str
    tally: BookTally
    buys: np.ndarray  # bool[market orders]
    lot: float  # in the units of the tally's depths


def model_fit(
    tape: Summary, config: Config, lot_size: float
) -> tuple[list[dict[str, object]], Figure]:
    """Rows of (statistic, data, model, verdict), and the figure."""
    trace = record(config, config.B.flows[0], _EPISODES, _EVENTS)
    data = _Source("data", BLACK, tape.tally, tape.signs, lot_size)
    model = _Source("model", ORANGE, trace.tally(tape.tally.step), trace.buys(), 1)
    # The longest path that both have sets the lags at which the mid's volatility is measured.
    longest = min(max(map(len, data.tally.mids)), max(map(len, model.tally.mids)))
    mid_lags = np.unique(np.geomspace(1, max(longest // 32, 2), 12).astype(int))
    sign_lags = np.arange(1, min(50, len(data.buys) // 2) + 1)

    in_data = _statistics(data, mid_lags, sign_lags)
    in_model = _statistics(model, mid_lags, sign_lags)
    rows: list[dict[str, object]] = [
        {
            "statistic": name,
            "data": float(in_data[name]),
            "model": float(in_model[name]),
            "verdict": _verdict(in_data[name], in_model[name]),
        }
        for name in in_data
    ]

    figure = _figure([data, model], mid_lags, sign_lags)
    misses = [str(row["statistic"]) for row in rows if row["verdict"] != "close"]
    title = "The model is within 25% throughout"
    if misses:
        title = "The model misses by over 25%: " + "; ".join(misses)
    figure.suptitle(title, fontsize=9, wrap=True)
    return rows, figure


def _statistics(source: _Source, mid_lags: np.ndarray, sign_lags: np.ndarray) -> dict[str, float]:
    tally, correlation = source.tally, autocorrelation(source.buys, sign_lags)
    shortest, longest = mid_lags[0], mid_lags[-1]
    return {
        "mean spread (ticks)": tally.mean_spread,
        "mean best depth (lots)": tally.mean_depth / source.lot,
        f"σ at {shortest * tally.step:.2g} s": tally.signature(shortest)[0],
        f"σ at {longest * tally.step:.3g} s": tally.signature(longest)[0],
        "sign correlation, lag 1": correlation[0] if len(correlation) else 0.0,
        f"sign correlation, summed to lag {len(sign_lags)}": correlation.sum(),
    }


def _figure(sources: list[_Source], mid_lags: np.ndarray, sign_lags: np.ndarray) -> Figure:
    figure, (spread, depth, signature, signs) = new_figure(2, 2)
    for source in sources:
        tally, style = source.tally, {"label": source.label, "color": source.colour}
        shares = tally.spreads / tally.spreads.sum()
        shown = np.searchsorted(np.cumsum(shares), 0.999) + 2  # all but the rarest, widest spreads
        spread.plot(np.arange(1, shown), shares[1:shown], ".-", **style)
        seen = tally.depths > 0
        depth.ecdf(DEPTH_EDGES[seen] / source.lot, weights=tally.depths[seen], **style)
        sigmas = [tally.signature(lag)[0] for lag in mid_lags]
        signature.plot(mid_lags * tally.step, sigmas, ".-", **style)
        signs.plot(sign_lags, autocorrelation(source.buys, sign_lags), ".-", **style)
    spread.set(xlabel="spread (ticks)", ylabel="share of time")
    depth.set(xlabel="size of a best quote (lots)", ylabel="share of time below", xscale="log")
    signature.set(xlabel="lag (s)", ylabel="σ (ticks / √s)", xscale="log", ylim=(0, None))
    signs.set(xlabel="lag (market orders)", ylabel="autocorrelation of signs")
    legend(spread)
    return figure


def _verdict(data: float, model: float) -> str:
    if data * model > 0 and 1 / _CLOSE <= model / data <= _CLOSE:
        return "close"
    return "model too high" if model > data else "model too low"
