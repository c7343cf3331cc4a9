"""The belief over flows, and the rewards that `allround` and `ladder` are trained on."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import rmm_jax as rmm
from rmm_jax.maker.belief import calm_chance, flows_model

WEIGHS_FLOWS = {"belief.time_scales": [20, 200], "belief.nodes": 8, "belief.calm": 0.9}


def filtered(model, buys):
    def step(belief, buy):
        belief, evidence = rmm.belief_step(belief, buy, model)
        return belief, (evidence, calm_chance(belief, model), *rmm.belief_summary(belief, model))

    return np.array(jax.lax.scan(step, rmm.new_belief(model), buys)[1], float)


def test_flows_that_never_change_are_weighed_by_their_own_evidence():
    buys = np.random.default_rng(0).random(120) < np.repeat([0.5, 0.75], 60)
    singles = [filtered(rmm.belief_model(length, 16, 0.3), buys) for length in (20, 200)]
    odds = np.array([0.8 * 0.5 ** np.arange(1, 121), *(0.1 * np.cumprod(s[0]) for s in singles)])
    chances = odds / odds.sum(0)
    _, calm, *summary = filtered(flows_model([20, 200], 0.8, 1e9, 16, 0.3), buys)
    assert np.allclose(calm, chances[0], atol=1e-4)
    expected = sum(chance * single[2:] for chance, single in zip(chances[1:], singles, strict=True))
    assert np.allclose(summary, expected, rtol=1e-3, atol=1e-4)


def test_it_finds_its_way_back_to_calm():
    chances = np.repeat([0.5, *[0.2, 0.8] * 20, *[0.5] * 30], 50)
    buys = np.random.default_rng(1).random(len(chances)) < chances
    _, calm, bias, run_length = filtered(flows_model([20, 200], 0.9, 2000, 16, 0.3), buys)
    assert calm[1000:2000].max() < 0.2 and calm[-300:].mean() > 0.8
    assert np.abs(bias[-300:]).mean() < 0.02 and run_length[1000:2000].mean() > 15


def test_certain_calm_waives_its_share_of_the_penalty():
    def penalties(calm, relief):
        settings = WEIGHS_FLOWS | {"belief.calm": calm, "reward.calm_relief": relief}
        config = rmm.load_config("default", settings | {"belief.flow_length": 1e9})
        params = rmm.env_params(config, events=1000)
        policy = replace(rmm.load_policy("at-best"), sensor=params.sensor)
        return float(rmm.jit(rmm.rollout)(policy, params, 0).penalties)

    whole = penalties(1e-6, 0.75)
    assert whole > 0.1 and penalties(1 - 1e-6, 0.75) == pytest.approx(whole / 4, rel=1e-3)
    with pytest.raises(rmm.InputError, match="time_scales"):
        rmm.load_config("default", {"reward.calm_relief": 0.5})


def test_relief_is_the_same_for_a_policy_that_has_no_belief():
    config = rmm.load_config("default", WEIGHS_FLOWS | {"reward.calm_relief": 0.75})
    params = rmm.env_params(config, "regime:60", events=1000)
    blind = rmm.load_policy("at-best")
    believing = replace(blind, sensor=params.sensor)
    without, with_it = (rmm.jit(rmm.rollout)(p, params, 0).penalties for p in (blind, believing))
    assert float(without) == pytest.approx(float(with_it), rel=1e-5)
