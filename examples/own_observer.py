"""A new thing to see: how long it is since each side of the maker was filled."""

import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp

import rmm_jax as rmm


class SinceFill(rmm.Observer):
    longest: float = 100.0  # decisions

    def start(self):
        return jnp.full(2, self.longest, jnp.float32)

    def after_event(self, ages, record):
        shares = record.fill.sum()
        return jnp.where(jnp.array([shares > 0, shares < 0]), 0, ages)

    def after_decision(self, ages):
        return jnp.minimum(ages + 1, self.longest)

    def show(self, ages):
        return {"since_buy": ages[0], "since_sell": ages[1]}


def rest(view, key):
    """A rule reads it from the view: stay off a side that was just hit."""
    return [jnp.where(age < 30, rmm.WITHDRAW, 0) for age in (view.since_buy, view.since_sell)]


def features(view):
    """So does a network, through a feature."""
    return {"since_buy": view.since_buy / 100, "since_sell": view.since_sell / 100}


if __name__ == "__main__":
    config = rmm.load_config("smoke" if "--tiny" in sys.argv else "default")
    own = {"features": features, "observers": [SinceFill()]}
    with tempfile.TemporaryDirectory() as out:
        rmm.train(config, "A", out, parts=rmm.Parts(**own))
        policies = {"network": rmm.load_policy(Path(out) / "A", config, **own)}
    policies["rest"] = rmm.offset_policy(rest, rmm.Sensor(observers=(SinceFill(),)))
    for row in rmm.compare(policies, config, episodes=256).summary()["policies"]:
        print("{name:10} {mean_pnl:+.3f} ± {sem_pnl:.3f}".format(**row))
