"""GLFT, with its three constants estimated from the tape as it goes.

rmm evaluate backtest examples/tape --policy examples.glft_online:policy
rmm tune examples/tape --policy examples.glft_online:policy --search risk_aversion=0.001:0.5
"""

from pathlib import Path

import jax.numpy as jnp

import rmm_jax as rmm


class Constants(rmm.Observer):
    """Trades reach δ ticks from the mid at the rate A exp(-kδ), so k is one over their mean δ."""

    kept: float = 0.99  # the share of each sum that still counts after each decision

    def start(self):
        sums = {"seconds": 0.0, "trades": 0.0, "reach": 0.0, "squared_moves": 0.0}
        return sums, 0.0

    def after_event(self, memory, record):
        sums, last_time = memory
        traded, move = record.trade_size > 0, record.twice_move / 2
        mid_before = record.twice_mid / 2 - move
        sums = {
            "seconds": sums["seconds"] + record.time - last_time,
            "trades": sums["trades"] + traded,
            "reach": sums["reach"] + jnp.where(traded, abs(record.trade_price - mid_before), 0),
            "squared_moves": sums["squared_moves"] + move**2,
        }
        return sums, record.time

    def after_decision(self, memory):
        sums, last_time = memory
        return {name: self.kept * total for name, total in sums.items()}, last_time

    def show(self, memory):
        sums, _ = memory
        seconds, trades = jnp.maximum(sums["seconds"], 1), jnp.maximum(sums["trades"], 1)
        return {
            "A": trades / seconds / 2,  # on each side
            "k": trades / jnp.maximum(sums["reach"], 0.1),
            "sigma": jnp.sqrt(sums["squared_moves"] / seconds),
            "warmed_up": sums["trades"] >= 3,
        }


def glft(params, memory, view, key):
    gamma = params["risk_aversion"]
    ratio = gamma / view.k
    skew = view.sigma * jnp.sqrt(ratio / (2 * view.A) * (1 + ratio) ** (1 + 1 / ratio))
    half_spread = jnp.log1p(ratio) / gamma + skew / 2

    best_bid, best_ask = view.book.bid_prices[0], view.book.ask_prices[0]
    centre = (best_ask - best_bid) / 2 - skew * view.position  # in ticks above the best bid
    bid = best_bid + jnp.floor(centre - half_spread).astype(int)
    ask = best_bid + jnp.ceil(centre + half_spread).astype(int)
    size = jnp.where(view.warmed_up, 1, 0)
    return memory, rmm.Quotes(bid, ask, bid_size=size, ask_size=size)


sensor = rmm.Sensor(exact=True, observers=(Constants(),))
policy = rmm.Policy(glft, params={"risk_aversion": 0.05}, sensor=sensor)

if __name__ == "__main__":
    print(rmm.backtest(Path(__file__).parent / "tape", {"glft": policy, "at-best": "at-best"}))
