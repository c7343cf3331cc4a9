"""GLFT's calibration, and how much its method matters."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.calibration.bare import record
from rmm_jax.calibration.glft import Calibration, Probes, calibrate_glft
from rmm_jax.evaluation.compare import compare
from rmm_jax.policies.baselines import glft
from rmm_jax.reports.paper.claims import Claim, Estimate, mean
from rmm_jax.reports.paper.lab import Lab, Measurements, Plot, Rows, column, grouped, rows_of
from rmm_jax.support.draws import Stream
from rmm_jax.support.plotting import BLUE, legend, new_figure, shades

TITLE = "GLFT calibration"


def measure(lab: Lab) -> Measurements:
    calibration = calibrate_glft(
        lab.config, lab.seed, 0.2 if lab.quick else 1, progress=lab.progress
    )
    probes, values, signature = calibration.probes, calibration.values(), calibration.signature()
    fits = [probes.fit(window) for window in range(len(probes.windows))]
    at_ten = min(signature, key=lambda row: abs(row["lag"] - 10))
    trace = record(lab.config, "stationary", 64, 5000, lab.seed)

    def per_second(kind: Stream) -> Estimate:
        return mean((trace.kind == kind).sum(1) / trace.wait.sum(1))

    decisions = lab.play("at-best", "stationary", lab.short).result.decisions[-1]
    claims = [
        Claim(
            "Fill intensity at the mid, A (1/s)",
            values["A"],
            values["A_se"],
            paper=0.1507,
            corrected=0.11322,
        ),
        Claim(
            "Its decay, κ (1/tick)",
            values["kappa"],
            values["kappa_se"],
            paper=2.335,
            corrected=2.24045,
        ),
        Claim(
            "Long windows flatten the fit: κ at the shortest less κ at the longest",
            fits[0]["kappa"] - fits[-1]["kappa"],
            np.hypot(fits[0]["kappa_se"], fits[-1]["kappa_se"]),
        ),
        Claim(
            "The 0.5 s and 1 s fits nearly coincide: the ratio of their κ",
            fits[1]["kappa"] / fits[0]["kappa"],
            np.hypot(fits[0]["kappa_se"], fits[1]["kappa_se"]) / fits[0]["kappa"],
            paper=1,
        ),
        Claim(
            "The plateau of σ (ticks/√s)",
            values["sigma"],
            values["sigma_se"],
            paper=0.30,
            corrected=0.21,
        ),
        Claim(
            "σ at 10 s, which is the value that the paper adopts",
            at_ten["sigma"],
            at_ten["se"],
            paper=0.30,
        ),
        Claim("Limit orders a second", *per_second(Stream.LIMIT), paper=3.0),
        Claim("Market orders a second", *per_second(Stream.MARKET), paper=0.2),
        Claim("Cancellations a second", *per_second(Stream.CANCEL), paper=2.8),
        Claim(
            "Events between decisions",
            *mean(lab.short.events / decisions),
            paper=6,
            corrected=5000 / 713,
        ),
    ]
    return Measurements(
        {
            "fill_intensity": _fill_rates(probes, fits),
            "signature": signature,
            "calibration_choice": _choices(lab, calibration, at_ten["sigma"]),
        },
        claims,
    )


def _fill_rates(probes: Probes, fits: list[dict[str, float]]) -> Rows:
    """For each window and distance: the measured rate, and the fitted one."""
    intensity: Rows = []
    for window, fills, exposure, fit in zip(
        probes.windows, probes.fills, probes.exposure, fits, strict=True
    ):
        rates = fills / np.maximum(exposure, 1e-9)
        intensity += rows_of(
            window=window,
            distance=probes.distances,
            fills=fills.sum(1),
            rate=rates.mean(1),
            se=rates.std(1, ddof=1) / np.sqrt(rates.shape[1]),
            fitted=fit["A"] * np.exp(-fit["kappa"] * probes.distances),
        )
    return intensity


def _choices(lab: Lab, calibration: Calibration, short_sigma: float) -> Rows:
    """What GLFT earns under each way of calibrating it."""
    probes, ours = calibration.probes, calibration.values()
    methods = {
        "the configuration's": {},
        "ours: all distances, plateau σ": ours,
        "nearest five distances": ours | probes.fit(farthest=probes.distances[4]),
        "weighted by fills": ours | probes.fit(weighted=True),
        "longest window": ours | probes.fit(window=-1),
        "σ at 10 s": ours | {"sigma": short_sigma},
    }
    rows = []
    for method, values in methods.items():
        constants = {name: values[name] for name in ("A", "kappa", "sigma") if name in values}
        model = replace(lab.config.glft, **constants)
        config = replace(lab.config, glft=model)
        policies = {f"{gamma:g}": glft(gamma, config) for gamma in (1e-6, 1e-3, 1e-2)}
        comparison = compare(policies, config, **lab.short._asdict(), seed=lab.seed)
        setting = {"method": method, "A": model.A, "kappa": model.kappa, "sigma": model.sigma}
        for summary in comparison.summary()["policies"]:
            gamma = float(summary.pop("name"))
            rows.append({**setting, "gamma": gamma, **summary})
    return rows


def _intensity(rows: Rows) -> Figure:
    figure, (axes,) = new_figure(height=4)
    windows = grouped([row for row in rows if row["fills"] > 1], "window")
    for (window, points), shade in zip(windows.items(), shades(len(windows)), strict=True):
        distance = column(points, "distance")
        axes.errorbar(
            distance,
            column(points, "rate"),
            column(points, "se"),
            fmt="o",
            markersize=3,
            color=shade,
            label=f"{window:g} s",
        )
        axes.plot(distance, column(points, "fitted"), "--", color=shade, linewidth=1)
    axes.set(xlabel="distance from the mid (ticks)", ylabel="fills a second", yscale="log")
    legend(axes, title="window")
    return figure


def _signature(rows: Rows) -> Figure:
    figure, (axes,) = new_figure()
    axes.errorbar(
        *(column(rows, name) for name in ("lag", "sigma", "se")), marker="o", color="black"
    )
    axes.set(xlabel="lag (s)", ylabel="σ (ticks / √s)", xscale="log", ylim=(0, None))
    return figure


def _choice(rows: Rows) -> Figure:
    figure, axes = new_figure(3, sharey=True, sharex=True)
    for panel, (gamma, points) in zip(axes, grouped(rows, "gamma").items(), strict=True):
        labels = [
            "{method}\nA {A:.3f}, κ {kappa:.2f}, σ {sigma:.2f}".format(**row) for row in points
        ]
        panel.errorbar(
            column(points, "mean_pnl"), labels, xerr=column(points, "sem_pnl"), fmt="o", color=BLUE
        )
        panel.set(title=f"γ = {gamma:g}", xlabel="mean PnL ± s.e. (currency)")
    axes[0].invert_yaxis()
    return figure


PLOTS = [
    Plot(
        "fill_intensity",
        "Probe orders' fill rates, from censored waiting times in 20 repetitions. Dashes are "
        "unweighted log-linear fits over the distances with ten fills or more. The points form a "
        "staircase, so the fit depends on the method.",
        _intensity,
    ),
    Plot(
        "signature",
        "The mid's volatility against the lag. It is still falling at 10 s, where the paper "
        "reads it; we take the mean of the two longest lags as the plateau.",
        _signature,
    ),
    Plot(
        "calibration_choice",
        "GLFT's PnL under each way of calibrating it, on the same episodes. Quotes are whole "
        "ticks, so a change matters only where it moves a quote across one.",
        _choice,
    ),
]
