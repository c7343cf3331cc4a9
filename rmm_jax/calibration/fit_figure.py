"""The calibrated simulator beside the data that it was fitted to."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.calibration.bare import record
from rmm_jax.calibration.facts import DEPTH_EDGES, autocorrelation
from rmm_jax.calibration.rates import Summary
from rmm_jax.config.schema import Config
from rmm_jax.support.plotting import BLACK, ORANGE, legend, new_figure

_EPISODES, _EVENTS = 16, 200_000
_CLOSE = 1.25  # the ratio within which the model is said to match


def model_fit(
    tape: Summary, config: Config, lot_size: float
) -> tuple[list[dict[str, object]], Figure]:
    """Rows of (statistic, data, model, verdict), and the figure."""
    trace = record(config, config.B.flows[0], _EPISODES, _EVENTS)
    model = trace.tally(tape.tally.step)
    longest = min(max(map(len, tally.mids)) for tally in (tape.tally, model))
    lags = np.unique(np.geomspace(1, max(longest // 32, 2), 12).astype(int))
    order_lags = np.arange(1, min(50, len(tape.signs) // 2) + 1)

    figure, (spread, depth, signature, signs) = new_figure(2, 2)
    measured = []
    for label, colour, tally, buys, lot in (
        ("data", BLACK, tape.tally, tape.signs, lot_size),
        ("model", ORANGE, model, trace.buys(), 1),
    ):
        style = {"label": label, "color": colour}
        shown = np.searchsorted(np.cumsum(tally.spreads), 0.999 * tally.spreads.sum()) + 2
        spread.plot(
            np.arange(1, shown), tally.spreads[1:shown] / tally.spreads.sum(), ".-", **style
        )
        seen = tally.depths > 0
        depth.ecdf(DEPTH_EDGES[seen] / lot, weights=tally.depths[seen], **style)
        sigmas = [tally.signature(lag)[0] for lag in lags]
        signature.plot(lags * tally.step, sigmas, ".-", **style)
        correlation = autocorrelation(buys, order_lags)
        signs.plot(order_lags, correlation, ".-", **style)
        measured.append(
            {
                "mean spread (ticks)": tally.mean_spread,
                "mean best depth (lots)": tally.mean_depth / lot,
                f"σ at {lags[0] * tally.step:.2g} s": sigmas[0],
                f"σ at {lags[-1] * tally.step:.3g} s": sigmas[-1],
                "sign correlation, lag 1": correlation[:1].sum(),
                f"sign correlation, summed to lag {len(order_lags)}": correlation.sum(),
            }
        )
    spread.set(xlabel="spread (ticks)", ylabel="share of time")
    depth.set(xlabel="size of a best quote (lots)", ylabel="share of time below", xscale="log")
    signature.set(xlabel="lag (s)", ylabel="σ (ticks / √s)", xscale="log", ylim=(0, None))
    signs.set(xlabel="lag (market orders)", ylabel="autocorrelation of signs")
    legend(spread)
    data, simulated = measured
    rows = [
        {
            "statistic": name,
            "data": float(data[name]),
            "model": float(simulated[name]),
            "verdict": _verdict(data[name], simulated[name]),
        }
        for name in data
    ]
    misses = [str(row["statistic"]) for row in rows if row["verdict"] != "close"]
    figure.suptitle(
        "The model misses by over 25%: " + "; ".join(misses)
        if misses
        else "The model is within 25% throughout",
        fontsize=9,
        wrap=True,
    )
    return rows, figure


def _verdict(data: float, model: float) -> str:
    if data * model > 0 and 1 / _CLOSE <= model / data <= _CLOSE:
        return "close"
    return "model too high" if model > data else "model too low"
