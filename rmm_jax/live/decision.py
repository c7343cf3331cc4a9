"""One decision outside an episode, from a book to prices, made of the episode's own functions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.env.released import as_quotes
from rmm_jax.maker.belief import belief_summary, new_belief
from rmm_jax.maker.misreading import careful_reading
from rmm_jax.maker.view import with_signals
from rmm_jax.markets import queue
from rmm_jax.markets.interface import BOOK_LEVELS, FAR, OthersBook, Record, SideView
from rmm_jax.markets.orders import orders_of
from rmm_jax.policies.policy import Policy
from rmm_jax.support.errors import InputError

Named = dict[str, Any]
_SIDES = {"bid": 1, "ask": -1}


class Port(NamedTuple):
    dtype: str
    shape: tuple[Any, ...]
    unit: str
    meaning: str


class _Seen(NamedTuple):
    """As much of a market as a sensor reads."""

    book: tuple[queue.Levels, queue.Levels]
    orders: tuple[queue.Order, queue.Order]
    lot: Array

    def show(self, state: None, depth: int) -> tuple[SideView, SideView]:
        return queue.both_seen(self.orders, self.book, depth, self.lot)  # type: ignore[arg-type]

    def others(self, state: None) -> OthersBook:
        return queue.others_book(self.book)


@dataclass(frozen=True)
class Decision:
    """Its state is the observers' memories and the policy's own, by name."""

    policy: Policy
    orders: int  # on each side
    signals: tuple[str, ...]

    @property
    def levels(self) -> int:
        return max(BOOK_LEVELS, self.policy.sensor.depth + 1)

    @property
    def inputs(self) -> dict[str, Port]:
        book, own, ports = (self.levels,), (self.orders,), {}
        for side in _SIDES:
            for name, shape, unit, meaning in (
                ("prices", book, "ticks", "the others' levels, best first; any number if empty"),
                ("sizes", book, "size steps", "of those levels, and 0 past the last"),
                ("order_prices", own, "ticks", "the maker's orders, the first to trade first"),
                ("order_sizes", own, "size steps", "what is left of them; 0 is no order"),
                ("order_ahead", own, "size steps", "others' size ahead of them; 2^31 - 1: unknown"),
            ):
                ports[f"{side}_{name}"] = Port("int32", shape, unit, meaning)
        since = "since the last call"
        ports |= {
            "position": Port("int32", (), "size steps", "negative if short"),
            "lot": Port("int32", (), "size steps", "the size of one order"),
            "trades": Port("int32", ("trades",), "", f"market orders {since}: 1 buys, -1 sells"),
            "rises": Port("int32", (), "half ticks", f"the mid's upward moves {since}, summed"),
            "falls": Port("int32", (), "half ticks", "and its downward ones, as a positive number"),
            "decides": Port("bool", (), "", "false only brings the state up to date"),
            "time_of_day": Port("float32", (), "seconds", "on the venue's clock"),
            "time_left": Port("float32", (), "seconds", "until the maker stops"),
        }
        for name in self.signals:
            ports[f"signal_{name}"] = Port("float32", (), "its own", "0 if it is missing")
            ports[f"age_{name}"] = Port("float32", (), "seconds", "negative if it is missing")
        return ports | self._state_ports("state_", "the last call's output, or at first `initial`")

    @property
    def outputs(self) -> dict[str, Port]:
        prices = "a price for each order; 2^30 or more in size is no quote"
        return {
            **{f"{side}s": Port("int32", (self.orders,), "ticks", prices) for side in _SIDES},
            "take": Port("int32", (), "lots", "to buy at the best ask, or if negative to sell"),
            "invalid": Port("bool", (), "", "the policy met a NaN or a fraction: quote nothing"),
            **self._state_ports("next_state_", "the next call's input"),
        }

    @property
    def initial(self) -> Named:
        return {name: np.asarray(x) for name, x in _by_name(self._start()).items()}

    @property
    def params(self) -> Any:
        return jax.tree.map(lambda x: np.asarray(jnp.asarray(x)), self.policy.params)

    def after_trade(self, state: Named, sign: Array) -> Named:
        tree = self._tree(state)
        for name, part in self.policy.sensor.parts.items():
            tree[name] = part.after_trade(tree[name], sign)
        return _by_name(tree)

    def after_trades(self, params: Any, state: Named, seen: Named) -> tuple[Named, Named]:
        """The next state, and the other outputs."""
        sensor, sensed = self.policy.sensor, self._tree(state)
        memory = sensed.pop("memory")
        blank: Any = Record._make([0] * len(Record._fields))
        for name, part in sensor.parts.items():
            for move in (seen["rises"], -seen["falls"]):
                sensed[name] = part.after_event(sensed[name], blank._replace(twice_move=move))
        book, orders = zip(*(self._side(seen, side) for side in _SIDES), strict=True)
        market: Any = _Seen(book, orders, seen["lot"])
        view = sensor.view(sensed, market, None, seen["position"])
        view = with_signals(
            view, {n: (seen[f"signal_{n}"], seen[f"age_{n}"]) for n in self.signals}
        )
        if sensor.belief is not None:
            # Before any trade the bias is rounding noise, yet its sign picks a mirror image.
            view = view.with_fields(bias=jnp.where(abs(view.bias) < 1e-7, self._noise, view.bias))
        if sensor.clock:
            view = view.with_fields(time_of_day=seen["time_of_day"], time_left=seen["time_left"])
        with careful_reading(view):
            after, quotes = self.policy.act(params, memory, view, seen["key"])
        quotes = as_quotes(quotes)
        if quotes.bid_size is not None or quotes.ask_size is not None:
            raise InputError("an export has orders of one lot, so it cannot hold sizes")
        wanted, invalid = orders_of(quotes, self.orders, 1, FAR // 2, 0, divisible=False)
        bids, asks = jnp.ravel(wanted.bid), jnp.ravel(wanted.ask)
        take = jnp.int32(0) if wanted.take is None else wanted.take
        memory = jax.tree.map(lambda *both: jnp.where(seen["decides"], *both), after, memory)
        tree = sensor.after_decision(sensed, seen["decides"]) | {"memory": memory}
        return _by_name(tree), {"bids": bids, "asks": asks, "take": take, "invalid": invalid}

    def _side(self, seen: Named, side: str) -> tuple[queue.Levels, queue.Order]:
        def heights(prices: Array) -> Array:
            return prices if side == "bid" else -prices

        sizes = seen[f"{side}_sizes"]
        levels = queue.Levels(jnp.where(sizes > 0, heights(seen[f"{side}_prices"]), -FAR), sizes)
        prices, left, ahead = (
            jnp.squeeze(seen[f"{side}_order_{what}"]) for what in ("prices", "sizes", "ahead")
        )
        return levels, queue.Order(heights(prices), left, ahead, jnp.zeros_like(left))

    @property
    def _noise(self) -> float:
        model: Any = self.policy.sensor.belief
        with jax.ensure_compile_time_eval():
            first = float(jax.jit(belief_summary)(new_belief(model), model)[0])
        return first if abs(first) < 1e-7 else 0.0

    def _start(self) -> Named:
        memory = jax.tree.map(jnp.asarray, self.policy.memory)
        return self.policy.sensor.start() | {"memory": memory}

    def _tree(self, state: Named) -> Named:
        start = self._start()
        return dict(
            jax.tree.unflatten(jax.tree.structure(start), [state[n] for n in _by_name(start)])
        )

    def _state_ports(self, prefix: str, meaning: str) -> dict[str, Port]:
        return {
            prefix + n: Port(str(x.dtype), x.shape, "", meaning) for n, x in self.initial.items()
        }


def _by_name(tree: Named) -> Named:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="_"): x for path, x in leaves}
