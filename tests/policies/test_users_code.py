"""Mistakes in a user's policy are named, and never traded on."""

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT

import rmm_jax as rmm

TAPE = ROOT / "examples" / "tape"
RUNS = {
    "compare": lambda policies: rmm.compare(policies, episodes=4, events=300),
    "backtest": lambda policies: rmm.backtest(TAPE, policies, end="9:40"),
}


def offsets(function, **sensor):
    return rmm.offset_policy(lambda view, key: (function(view), 0), rmm.Sensor(**sensor))


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize(
    "policy",
    [
        offsets(lambda view: 0.9),
        offsets(lambda view: jnp.where(view.inventory == 0, 0.0, jnp.nan)),
        rmm.Policy(lambda _, m, view, key: (m, rmm.Quotes(view.bid.best, view.ask.best + 0.5))),
    ],
)
def test_a_nan_or_a_fraction_is_refused_by_name(run, policy):
    with pytest.raises(rmm.InputError, match=r"mine.*whole number"):
        RUNS[run]({"mine": policy})


def test_a_whole_number_may_be_a_float_and_a_pure_rollout_gives_nan():
    result = RUNS["backtest"](
        {"float": offsets(lambda view: 2.0 + 0 * view.bias), "": "offset:2,0"}
    )
    assert result.pnl("float").tolist() == result.pnl("").tolist() != [0, 0]
    params = rmm.env_params("default", events=50)
    assert np.isnan(rmm.jit(rmm.rollout)(offsets(lambda view: view.bias + 0.5), params, 0).pnl)


@pytest.mark.parametrize(
    ("reading", "remedy"),
    [
        (lambda view: view.bid.depths[4], "agent.depth"),
        (lambda view: view.recent.buys[0], "recent=True"),
    ],
)
def test_reading_what_is_not_there_says_how_to_ask(reading, remedy):
    with pytest.raises(rmm.InputError, match=remedy):
        RUNS["compare"]([offsets(reading)])
    with pytest.raises(rmm.InputError, match=remedy):
        rmm.rollout(offsets(reading), rmm.env_params("default"), 0)
    with pytest.raises(rmm.InputError, match=remedy):
        parts = rmm.Parts(features=lambda view: {"mine": reading(view)})
        rmm.train_init(0, rmm.training_setup("smoke", "A", parts))


def test_a_computed_index_of_depths_gets_a_warning(caplog):
    RUNS["backtest"]([offsets(lambda view: view.bid.depths[4] * 0, depth=4)])
    assert "computes" not in caplog.text
    RUNS["backtest"]([offsets(lambda view: view.bid.depths[view.spread] * 0)])
    assert "index that it computes" in caplog.text
