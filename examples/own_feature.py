"""Train with a new feature and a new reward, then load the policy again and test it."""

import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp

import rmm_jax as rmm


def imbalance(view):
    """Named scalars, which go after the built-in features."""
    bids, asks = view.bid.depths[0], view.ask.depths[0]
    return {"imbalance": (bids - asks) / (bids + asks)}


def reward(moment, weights):
    """The paper's reward for one event, less a charge that is linear in the inventory."""
    return rmm.default_reward(moment, weights) - 1e-3 * jnp.abs(moment.inventory)


if __name__ == "__main__":
    config = rmm.load_config("smoke" if "--tiny" in sys.argv else "default")
    with tempfile.TemporaryDirectory() as out:
        rmm.train(config, "A", out, parts=rmm.Parts(features=imbalance, reward=reward))
        # A policy's file holds no code, so loading it takes the feature function again.
        trained = rmm.load_policy(Path(out) / "A", config, features=imbalance)

    policies = {"with imbalance": trained, "at-best": rmm.load_policy("at-best")}
    for row in rmm.compare(policies, config).summary()["policies"]:
        print("{name:15} {mean_pnl:+.3f} ± {sem_pnl:.3f}".format(**row))
