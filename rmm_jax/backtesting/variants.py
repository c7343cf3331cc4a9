"""Other rules under which a backtest is played again, to show how much rests on its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rmm_jax.config.schema import QUEUES, Signal
from rmm_jax.markets.queue import HONEST_FILLS, Flattery

HONEST = "honest"


class Variant(NamedTuple):
    settings: Mapping[str, Any] = {}
    flattery: Flattery = HONEST_FILLS
    at_the_mid: bool = False  # the last inventory is valued there, and not traded


_NO_DELAY = {"maker.delay_seconds": 0}
FLATTERING = {
    "no queue": Variant(flattery=Flattery(no_queue=True)),
    "whole orders": Variant(flattery=Flattery(whole_order=True)),
    "no delay": Variant(_NO_DELAY),
    "inventory at the mid": Variant(at_the_mid=True),
    "all four": Variant(_NO_DELAY, Flattery(True, True), at_the_mid=True),
}
QUEUE_MODELS = {model: Variant({"market.queue": model}) for model in QUEUES}


def longer_lags(signal: Signal) -> dict[str, Variant]:
    if not signal.sources:
        return {}
    lags = [signal.lag_seconds + more for more in (0.1, 1, 3, 10, 30)]
    return {f"lag {lag:g} s": Variant({"signal.lag_seconds": min(lag, 86_400)}) for lag in lags}
