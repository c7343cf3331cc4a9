"""The closed form of the paper's appendix, with its constants measured on the simulator."""

import math

import numpy as np
from matplotlib.figure import Figure

from rmm_jax import closed_form
from rmm_jax.config.loading import load_config
from rmm_jax.policies.baselines import glft_coefficients
from rmm_jax.reports.paper.claims import Claim, Estimate, mean
from rmm_jax.reports.paper.lab import GLFT, Findings, Lab, Plot, Rows, column, grouped, rows_of
from rmm_jax.support.plotting import BLACK, BLUE, legend, new_figure, shades

TITLE = "The closed form"
_RISK_AVERSION = 1e-6
_P = np.round(np.linspace(0.2, 0.8, 61), 2)


def measured_chain(lab: Lab) -> tuple[closed_form.Chain, Estimate, Estimate, Estimate]:
    """The chain, and its η, v₀ and T."""
    model, quoted = lab.config.glft, lab.play(GLFT, "stationary", lab.short).result
    ideal = 2 * model.A * math.exp(-model.kappa * glft_coefficients(_RISK_AVERSION, model)[0])
    eta = mean(quoted.fills[-1] / quoted.seconds[-1] / ideal)
    biases = np.array([-0.6, -0.2, 0.2, 0.6])
    bare = [
        lab.play("never-trade", f"fixed:{(1 + bias) / 2:g}", lab.short).result for bias in biases
    ]
    drift = mean(
        biases
        @ np.stack([(run.mid[-1] - run.mid[0]) / run.seconds[-1] for run in bare])
        / (biases @ biases)
    )
    seconds = mean(lab.play("never-trade", "stationary", lab.short).result.seconds[-1])
    chain = closed_form.chain(
        lab.config, _RISK_AVERSION, eta=eta.value, drift=drift.value, seconds=seconds.value
    )
    return chain, eta, drift, seconds


def measure(lab: Lab) -> Findings:
    chain, eta, drift, seconds = measured_chain(lab)
    level, curvature = closed_form.local_quadratic(chain)
    distance, skew = glft_coefficients(_RISK_AVERSION, load_config().glft)
    tables = {
        "inventory_law": rows_of(
            p=_P[:, None],
            inventory=chain.inventories,
            probability=closed_form.inventory_law(chain, _P),
        ),
        "inventory_moments": rows_of(
            p=_P,
            mean=closed_form.mean_inventory(chain, _P),
            boundary_mass=closed_form.boundary_mass(chain, _P),
        ),
        "closed_form_pnl": rows_of(
            p=_P,
            spread_only=closed_form.spread_pnl(chain, _P),
            drift_corrected=closed_form.drift_corrected_pnl(chain, _P),
            quadratic=level + curvature * (_P - 0.5) ** 2,
        ),
    }
    claims = [
        Claim("The queue-competition factor η", *eta, 0.82, 1.09),
        Claim("The drift coefficient v₀ (ticks/s)", *drift, 0.05, 0.048),
        Claim("The duration T of 5,000 events (s)", *seconds, 844, 849),
        Claim("GLFT's half-spread at the paper's constants (ticks)", distance, 0, 0.43),
        Claim("Its skew (ticks a lot)", skew, 0, 5.9e-4),
        Claim(
            "PnL curves downward at p = 0.5: −C (ticks)",
            -curvature,
            abs(curvature) * drift.error / abs(drift.value),
        ),
    ]
    return Findings(tables, claims)


def _law(rows: Rows) -> Figure:
    figure, (some, every) = new_figure(2)
    by_p = grouped(rows, "p")
    for p, shade in zip((0.3, 0.45, 0.5, 0.55, 0.7), shades(5), strict=True):
        some.plot(
            column(by_p[p], "inventory"),
            column(by_p[p], "probability"),
            ".-",
            color=shade,
            label=f"p = {p}",
        )
    mesh = every.pcolormesh(
        column(by_p[0.5], "inventory"),
        list(by_p),
        column(rows, "probability").reshape(len(by_p), -1),
    )
    figure.colorbar(mesh, label="probability")
    some.set(xlabel="inventory (lots)", ylabel="probability")
    every.set(xlabel="inventory (lots)", ylabel="buy probability p")
    legend(some)
    return figure


def _moments(rows: Rows) -> Figure:
    figure, axes = new_figure(2)
    for one, name, label in zip(
        axes,
        ("mean", "boundary_mass"),
        ("mean inventory (lots)", "probability of a cap"),
        strict=True,
    ):
        one.plot(column(rows, "p"), column(rows, name), color=BLUE)
        one.set(xlabel="buy probability p", ylabel=label)
    return figure


def _pnl(rows: Rows) -> Figure:
    figure, (parts, local) = new_figure(2)
    p, spread, full, quadratic = (column(rows, name) for name in rows[0])
    parts.plot(p, spread, "--", color=BLUE, label="spread only")
    parts.plot(p, full - spread, ":", color=BLUE, label="drift")
    parts.plot(p, full, color=BLUE, label="drift-corrected")
    near = np.abs(p - 0.5) <= 0.1
    local.plot(p[near], full[near], color=BLUE, label="drift-corrected")
    local.plot(p[near], quadratic[near], "--", color=BLACK, label="local quadratic")
    for one in (parts, local):
        one.set(xlabel="buy probability p", ylabel="expected PnL (ticks)")
        legend(one)
    return figure


PLOTS = [
    Plot(
        "inventory_law",
        "GLFT's stationary inventory at γ = 1e-6. A small lean in the flow tilts nearly all the "
        "mass to one cap.",
        _law,
    ),
    Plot(
        "inventory_moments",
        "The mean is antisymmetric about p = 0.5, and the time at a cap grows on both sides.",
        _moments,
    ),
    Plot(
        "closed_form_pnl",
        "Expected PnL and its parts. Nearly all of the loss is the drift against the inventory. "
        "The quadratic holds only close to the centre.",
        _pnl,
    ),
]
