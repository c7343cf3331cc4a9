"""The closed form of the paper's appendix, with its constants measured on the simulator."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rmm_jax import closed_form
from rmm_jax.config.loading import load_config
from rmm_jax.policies.baselines import glft_coefficients
from rmm_jax.reports.paper.claims import Claim, Estimate, mean
from rmm_jax.reports.paper.lab import GLFT, Lab, Measurements, Plot, Rows, column, grouped, rows_of
from rmm_jax.support.plotting import BLACK, BLUE, legend, new_figure, shades

TITLE = "The closed form"
_RISK_AVERSION = 1e-6
_P = np.round(np.linspace(0.2, 0.8, 61), 2)


class MeasuredChain(NamedTuple):
    chain: closed_form.Chain
    eta: Estimate  # GLFT's fills, as a share of those that its own model expects
    drift: Estimate  # v₀: ticks a second by which the mid moves, at a bias of 1
    seconds: Estimate  # T: the length of an episode


def measured_chain(lab: Lab) -> MeasuredChain:
    model = lab.config.glft
    distance, _ = glft_coefficients(_RISK_AVERSION, model)
    expected_rate = 2 * model.A * math.exp(-model.kappa * distance)
    quoted = lab.play(GLFT, "stationary", lab.short).result
    eta = mean(quoted.fills[-1] / quoted.seconds[-1] / expected_rate)

    # In each episode, the least-squares slope through zero of the mid's speed on the bias.
    biases = np.array([-0.6, -0.2, 0.2, 0.6])
    speeds = []
    for bias in biases:
        run = lab.play("never-trade", f"fixed:{(1 + bias) / 2:g}", lab.short).result
        speeds.append((run.mid[-1] - run.mid[0]) / run.seconds[-1])
    drift = mean(biases @ np.stack(speeds) / (biases @ biases))

    seconds = mean(lab.play("never-trade", "stationary", lab.short).result.seconds[-1])
    chain = closed_form.chain(
        lab.config, _RISK_AVERSION, eta=eta.value, drift=drift.value, seconds=seconds.value
    )
    return MeasuredChain(chain, eta, drift, seconds)


def measure(lab: Lab) -> Measurements:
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
        Claim("The queue-competition factor η", *eta, paper=0.82, corrected=1.09),
        Claim("The drift coefficient v₀ (ticks/s)", *drift, paper=0.05, corrected=0.048),
        Claim("The duration T of 5,000 events (s)", *seconds, paper=844, corrected=849),
        Claim("GLFT's half-spread at the paper's constants (ticks)", distance, 0, paper=0.43),
        Claim("Its skew (ticks a lot)", skew, 0, paper=5.9e-4),
        Claim(
            "PnL curves downward at p = 0.5: −C (ticks)",
            -curvature,
            abs(curvature) * drift.error / abs(drift.value),
        ),
    ]
    return Measurements(tables, claims)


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
    figure, (inventory, at_a_cap) = new_figure(2)
    p = column(rows, "p")
    inventory.plot(p, column(rows, "mean"), color=BLUE)
    inventory.set(xlabel="buy probability p", ylabel="mean inventory (lots)")
    at_a_cap.plot(p, column(rows, "boundary_mass"), color=BLUE)
    at_a_cap.set(xlabel="buy probability p", ylabel="probability of a cap")
    return figure


def _pnl(rows: Rows) -> Figure:
    figure, (parts, local) = new_figure(2)
    p, spread = column(rows, "p"), column(rows, "spread_only")
    full, quadratic = column(rows, "drift_corrected"), column(rows, "quadratic")
    parts.plot(p, spread, "--", color=BLUE, label="spread only")
    parts.plot(p, full - spread, ":", color=BLUE, label="drift")
    parts.plot(p, full, color=BLUE, label="drift-corrected")
    near = np.abs(p - 0.5) <= 0.1
    local.plot(p[near], full[near], color=BLUE, label="drift-corrected")
    local.plot(p[near], quadratic[near], "--", color=BLACK, label="local quadratic")
    for panel in (parts, local):
        panel.set(xlabel="buy probability p", ylabel="expected PnL (ticks)")
        legend(panel)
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
