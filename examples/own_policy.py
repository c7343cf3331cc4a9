"""Two hand-written policies against the baselines, one of them with a memory.

The first also works from the shell: rmm evaluate compare --policy examples.own_policy:lean
"""

import sys

import jax.numpy as jnp

import rmm_jax as rmm


def lean(view, key):
    """Step back on the side that would add to a position, or that the flow is hitting."""
    pressure = view.inventory - 4 * view.bias
    return jnp.where(pressure > 1, 1, 0), jnp.where(pressure < -1, 1, 0)


def rest_after_a_fill(pause, memory, view, key):
    """Stay off a side for `pause` decisions after it was hit."""
    inventory, bid_rests, ask_rests = memory
    bid_rests = jnp.where(view.inventory > inventory, pause, bid_rests - 1)
    ask_rests = jnp.where(view.inventory < inventory, pause, ask_rests - 1)
    offsets = (jnp.where(rests > 0, rmm.WITHDRAW, 0) for rests in (bid_rests, ask_rests))
    return (view.inventory, bid_rests, ask_rests), rmm.quotes_from_offsets(view, *offsets)


if __name__ == "__main__":
    config = rmm.load_config("default")
    policies = {
        "at-best": rmm.load_policy("at-best"),
        "glft:1e-3": rmm.load_policy("glft:1e-3", config),
        "lean": rmm.offset_policy(lean),
        "rest": rmm.Policy(rest_after_a_fill, params=30, memory=(0, 0, 0)),
    }
    events = 2000 if "--tiny" in sys.argv else 50_000
    comparison = rmm.compare(policies, config, "regime:60", episodes=256, events=events)
    for row in comparison.summary()["policies"]:
        print("{name:10} {mean_pnl:+.3f} ± {sem_pnl:.3f}".format(**row))
