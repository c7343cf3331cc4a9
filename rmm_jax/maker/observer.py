"""The one signature of everything that keeps track of the market for a policy."""

from typing import Any

from jax import Array

from rmm_jax.markets.interface import Record
from rmm_jax.support.trees import Part


class Observer(Part):
    """One more thing for a policy to see. Annotate its parameters as in a dataclass.

    Each method is a pure function of one episode's memory. Override those that you need.
    """

    def start(self) -> Any:
        """The memory at the start of an episode."""
        return ()

    def after_event(self, memory: Any, record: Record) -> Any:
        """After each event, each arrival of the maker's quotes, and each of its takes."""
        return memory

    def after_trade(self, memory: Any, sign: Array) -> Any:
        """Between a market order (+1 a buy, -1 a sell) and the next one or the next decision.

        Work costs far less here than in `after_event`.
        """
        return memory

    def after_decision(self, memory: Any) -> Any:
        return memory

    def show(self, memory: Any) -> dict[str, Any]:
        """Fields for the view, by name."""
        raise NotImplementedError
