import numpy as np
import pytest
from scipy.linalg import null_space

import rmm_jax as rmm
from rmm_jax import closed_form


def chain(risk_aversion):
    return closed_form.chain(rmm.load_config(), risk_aversion, eta=0.82, drift=0.05, seconds=844)


@pytest.mark.parametrize("risk_aversion", [1e-6, 1e-2])
@pytest.mark.parametrize("p", [0.2, 0.5, 0.57])
def test_the_law_solves_the_chain(risk_aversion, p):
    model = chain(risk_aversion)
    bid, ask = closed_form.fill_rates(model, p)
    generator = np.diag(bid[:-1], 1) + np.diag(ask[1:], -1) - np.diag(bid + ask)
    law = null_space(generator.T)[:, 0]
    law /= law.sum()
    assert closed_form.inventory_law(model, p) == pytest.approx(law, abs=1e-10)
    assert closed_form.mean_inventory(model, p) == pytest.approx(law @ np.arange(-8, 9), abs=1e-8)
    assert closed_form.boundary_mass(model, p) == pytest.approx(law[0] + law[-1])


def test_pnl_without_skew():
    model = chain(1e-14)
    # The law is uniform, and each side is live in 16 of the 17 states.
    expected = 844 * 2 * 0.82 * 0.1507 * np.exp(-1) / 2.335 * 16 / 17
    level, curvature = closed_form.local_quadratic(model)
    assert level == pytest.approx(expected, rel=1e-5)
    beside = closed_form.drift_corrected_pnl(model, [0.497, 0.503])
    assert beside - level == pytest.approx([curvature * 0.003**2] * 2, rel=0.01)
    assert beside[0] < closed_form.spread_pnl(model, 0.497) < level


def test_p_outside_the_open_interval_is_refused():
    with pytest.raises(rmm.InputError, match="strictly between"):
        closed_form.inventory_law(chain(1e-6), [0.5, 1.0])
