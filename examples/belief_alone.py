"""The change-point belief on your own signs: python examples/belief_alone.py [SIGNS.txt]

The file has a number on each line, positive for a buy. Without one, signs are made up.
"""

import sys

import jax
import numpy as np

import rmm_jax as rmm

model = rmm.belief_model(mean_length=60)


def update(belief, buy):
    belief, evidence = rmm.belief_step(belief, buy, model)
    return belief, (*rmm.belief_summary(belief, model), evidence)


if __name__ == "__main__":
    files = [word for word in sys.argv[1:] if word != "--tiny"]
    if files:
        buys = np.loadtxt(files[0], encoding="utf-8-sig", ndmin=1) > 0
    else:
        buys = np.random.default_rng(0).random(300) < np.repeat([0.5, 0.85, 0.2], 100)

    _, (bias, run_length, evidence) = jax.lax.scan(update, rmm.new_belief(model), buys)
    for order in np.linspace(0, len(buys) - 1, 10).astype(int):
        print(f"order {order:6}: bias {bias[order]:+.2f}, run length {run_length[order]:5.1f}")
    print(f"{np.log(2 * evidence).mean():+.3f} nats a sign better than a fair coin")
