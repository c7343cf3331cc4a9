"""Other rules under which a backtest is played again, to show how much rests on its own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rmm_jax.config.schema import QUEUES, Signal
from rmm_jax.markets.queue import HONEST_FILLS, Flattery

HONEST = "honest"
MEDIAN_DELAY = "each day's median delay"


class Variant(NamedTuple):
    settings: Mapping[str, Any] = {}
    flattery: Flattery = HONEST_FILLS
    at_the_mid: bool = False  # the last inventory is valued there, and not traded
    delay_seconds: float | None = None  # in place of the delay, or of a latency that varies


FLATTERING = {
    "no queue": Variant(flattery=Flattery(no_queue=True)),
    "whole orders": Variant(flattery=Flattery(whole_order=True)),
    "no delay": Variant(delay_seconds=0),
    "inventory at the mid": Variant(at_the_mid=True),
    "all four": Variant(
        flattery=Flattery(no_queue=True, whole_order=True), at_the_mid=True, delay_seconds=0
    ),
}
QUEUE_MODELS = {model: Variant({"market.queue": model}) for model in QUEUES}


def longer_lags(signal: Signal) -> dict[str, Variant]:
    if not signal.sources:
        return {}
    lags = [signal.lag_seconds + more for more in (0.1, 1, 3, 10, 30)]
    return {f"lag {lag:g} s": Variant({"signal.lag_seconds": min(lag, 86_400)}) for lag in lags}
