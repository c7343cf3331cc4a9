"""A new law of regimes: calm spells, broken by short bursts of one-sided flow.

To train on it: rmm.train(config, "B", out, parts=rmm.Parts(flows=[bursts]))
"""

import sys

import jax
import jax.numpy as jnp

import rmm_jax as rmm


def bursts(scenario_key, number, previous_buy_probability):
    """Regime `number` of a scenario: its length in market orders, and its buy probability."""
    length_key, side_key = jax.random.split(jax.random.fold_in(scenario_key, number))
    calm = number % 2 == 0
    length = jax.random.exponential(length_key) * jnp.where(calm, 100, 20)
    return length, jnp.where(calm, 0.5, jnp.where(jax.random.bernoulli(side_key), 0.95, 0.05))


if __name__ == "__main__":
    config = rmm.load_config("default")
    plan = rmm.schedule(bursts, rmm.episode_key(0, 0), 10_000)
    print(f"{jnp.mean(plan != 0.5):.0%} of market orders come in bursts")

    policies = {name: rmm.load_policy(name, config) for name in ("glft:1e-3", "C")}
    events = 2000 if "--tiny" in sys.argv else 100_000
    comparison = rmm.compare(policies, config, bursts, episodes=256, events=events)
    for row in comparison.summary()["policies"]:
        print("{name:10} {mean_pnl:+.3f} ± {sem_pnl:.3f}".format(**row))
