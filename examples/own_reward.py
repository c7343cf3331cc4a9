"""A reward with a memory: it charges for each new low in the episode's drawdown."""

import sys
import tempfile

import jax.numpy as jnp

import rmm_jax as rmm


class DrawdownAverse(rmm.Reward):
    charge: float = 0.2  # for each tick by which the worst drawdown grows

    def start(self):
        return jnp.float32(0), jnp.float32(0)

    def earn(self, memory, moment, weights):
        below_peak, worst = memory
        below_peak = jnp.maximum(below_peak - (moment.edge + moment.drift - moment.cost), 0)
        growth = jnp.maximum(below_peak - worst, 0)
        earned = rmm.default_reward(moment, weights) - self.charge * growth
        return (below_peak, worst + growth), earned


if __name__ == "__main__":
    config = rmm.load_config("smoke" if "--tiny" in sys.argv else "default")
    with tempfile.TemporaryDirectory() as out:
        trained = rmm.train(config, "A", out, parts=rmm.Parts(reward=DrawdownAverse()))
    policies = {"drawdown-averse": trained["A"], "at-best": "at-best"}
    for row in rmm.compare(policies, config, episodes=256).summary()["policies"]:
        print("{name:16} {mean_pnl:+.3f} ± {sem_pnl:.3f}, worst 5% {cvar5_pnl:+.3f}".format(**row))
