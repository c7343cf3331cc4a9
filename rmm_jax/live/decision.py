"""One decision outside an episode, from a book to orders, made of the episode's own functions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.live import ports
from rmm_jax.live.ports import Port
from rmm_jax.maker.belief import belief_summary, new_belief
from rmm_jax.maker.observer import Observer
from rmm_jax.maker.view import View, with_signals
from rmm_jax.markets import queue
from rmm_jax.markets.interface import BOOK_LEVELS, FAR, OthersBook, Record, SideView
from rmm_jax.markets.orders import orders_of
from rmm_jax.policies.policy import Policy, ask
from rmm_jax.support.trees import as_arrays, select

Named = dict[str, Any]
_NOISE = 1e-7  # a smaller bias is only rounding


class _Seen(NamedTuple):
    """As much of a market as a sensor reads."""

    book: tuple[queue.Levels, queue.Levels]
    orders: tuple[queue.Order, queue.Order]
    lot: Array

    def show(self, state: None, depth: int) -> tuple[SideView, SideView]:
        """Only the best few levels can lie within `depth` ticks, so no graph searches the rest."""
        bid, ask = queue.both_seen(self.orders, self.book, depth, self.lot)
        near_book = jax.tree.map(lambda column: column[: depth + 1], self.book)
        near_bid, near_ask = queue.both_seen(self.orders, near_book, depth, self.lot)
        return replace(bid, depths=near_bid.depths), replace(ask, depths=near_ask.depths)

    def others(self, state: None) -> OthersBook:
        return queue.others_book(self.book)


@dataclass(frozen=True)
class Decision:
    """Its state is the observers' memories and the policy's own, as arrays by name.

    A call folds `after_trade` over the market orders, `after_record` over the records, and then
    runs `decide`.
    """

    policy: Policy
    orders: int  # on each side
    signals: tuple[str, ...]
    max_inventory: int

    @property
    def levels(self) -> int:
        return max(BOOK_LEVELS, self.policy.sensor.depth + 1)

    @cached_property
    def seen_ports(self) -> dict[str, Port]:
        return ports.seen(self.levels, self.orders, self.signals)

    @cached_property
    def inputs(self) -> dict[str, Port]:
        records = {f"record_{name}": port for name, port in ports.RECORD_FIELDS.items()}
        state = ports.of_state(self.initial, "state_", "the last call's, or at first `initial`")
        return self.seen_ports | {"trades": ports.TRADES} | records | state

    @cached_property
    def outputs(self) -> dict[str, Port]:
        state = ports.of_state(self.initial, "next_state_", "the next call's input")
        return ports.answers(self.orders) | state

    @cached_property
    def params(self) -> Any:
        return jax.tree.map(np.asarray, as_arrays(self.policy.params))

    @cached_property
    def initial(self) -> Named:
        """In the types that it has after a call, since a memory of 0 may turn out to be a float."""

        def one_call(params: Any, state: Named, record: Named, seen: Named) -> Named:
            state = self.after_record(self.after_trade(state, record["trade"]), record)
            return self.decide(params, state, seen, jnp.zeros(2, jnp.uint32))[0]

        start = _by_name(self._start)
        record = {name: np.zeros((), port.dtype) for name, port in ports.RECORD_FIELDS.items()}
        seen = {name: np.zeros(port.shape, port.dtype) for name, port in self.seen_ports.items()}
        later = jax.eval_shape(one_call, self.params, start, record, seen) if start else {}
        return {name: np.asarray(x, later[name].dtype) for name, x in start.items()}

    @cached_property
    def record_readers(self) -> dict[str, Observer]:
        """The user's observers of records. For the rest, market orders and summed moves suffice."""
        sensor = self.policy.sensor
        return {
            name: part
            for name, part in sensor.parts.items()
            if any(part is observer for observer in sensor.observers)
            and type(part).after_event is not Observer.after_event
        }

    def after_trade(self, state: Named, sign: Array) -> Named:
        memories = self._as_tree(state)
        for name, part in self._other_observers.items():
            memories[name] = part.after_trade(memories[name], sign)
        return _by_name(memories)

    def after_record(self, state: Named, fields: Named) -> Named:
        """`fields` are those of `ports.RECORD_FIELDS`."""
        memories, record = self._as_tree(state), self._record(fields)
        for name, observer in self.record_readers.items():
            memory = observer.after_event(memories[name], record)
            if type(observer).after_trade is not Observer.after_trade:
                traded = observer.after_trade(memory, record.trade)
                memory = select(record.trade != 0, traded, memory)
            memories[name] = memory
        return _by_name(memories)

    def decide(self, params: Any, state: Named, seen: Named, key: Array) -> tuple[Named, Named]:
        """The next state, and the other outputs."""
        sensed = self._as_tree(state)
        memory = sensed.pop("memory")
        for move in (seen["rises"], -seen["falls"]):
            record = self._record({"twice_move": move})
            for name, part in self._other_observers.items():
                sensed[name] = part.after_event(sensed[name], record)

        view = self._view(sensed, seen)
        next_memory, quotes = ask(replace(self.policy, params=params), memory, view, key)
        orders, invalid = orders_of(
            quotes, self.orders, seen["lot"], self.max_inventory, seen["position"]
        )
        answers = {
            "bids": jnp.ravel(orders.bid),
            "asks": jnp.ravel(orders.ask),
            "bid_steps": jnp.ravel(orders.bid_size),
            "ask_steps": jnp.ravel(orders.ask_size),
            "take_steps": jnp.int32(0) if orders.take is None else orders.take,
            "invalid": invalid,
        }
        after = self.policy.sensor.after_decision(sensed, seen["decides"])
        after["memory"] = select(seen["decides"], next_memory, memory)
        return _by_name(after), answers

    def _view(self, sensed: Named, seen: Named) -> View:
        sensor = self.policy.sensor
        bids, bid_orders = _side(seen, "bid")
        asks, ask_orders = _side(seen, "ask")
        market: Any = _Seen((bids, asks), (bid_orders, ask_orders), seen["lot"])
        view = sensor.view(sensed, market, None, seen["position"], seen["pnl"], seen["entry_price"])
        signals = {name: (seen[f"signal_{name}"], seen[f"age_{name}"]) for name in self.signals}
        view = with_signals(view, signals)
        if sensor.belief is not None:
            # Before any trade the bias is rounding noise, yet its sign picks a mirror image.
            bias = jnp.where(abs(view.bias) < _NOISE, self._first_bias, view.bias)
            view = view.with_fields(bias=bias)
        if sensor.clock:
            view = view.with_fields(time_of_day=seen["time_of_day"], time_left=seen["time_left"])
        return view

    def _record(self, fields: Named) -> Record:
        """A fill has an entry for each order, of which only the first is used."""
        given = {name: jnp.zeros((), port.dtype) for name, port in ports.RECORD_FIELDS.items()}
        given |= fields
        if self.orders > 1:
            given["fill"] = jnp.where(np.arange(self.orders) == 0, given["fill"], 0)
            given["price"] = jnp.full(self.orders, given["price"])
        yes, no = jnp.bool_(True), jnp.bool_(False)
        return Record(warm=yes, moved=yes, twice_lift=jnp.int32(0), decides=no, last=no, **given)

    @property
    def _other_observers(self) -> dict[str, Observer]:
        parts = self.policy.sensor.parts
        return {name: part for name, part in parts.items() if name not in self.record_readers}

    @cached_property
    def _first_bias(self) -> float:
        """As JAX rounds it, if it is only noise."""
        model: Any = self.policy.sensor.belief
        with jax.ensure_compile_time_eval():
            bias, _ = jax.jit(belief_summary)(new_belief(model), model)
        return float(bias) if abs(float(bias)) < _NOISE else 0.0

    @cached_property
    def _start(self) -> Named:
        with jax.ensure_compile_time_eval():
            return self.policy.sensor.start() | {"memory": as_arrays(self.policy.memory)}

    def _as_tree(self, state: Named) -> Named:
        leaves = [state[name] for name in _by_name(self._start)]
        return dict(jax.tree.unflatten(jax.tree.structure(self._start), leaves))


def _side(seen: Named, side: str) -> tuple[queue.Levels, queue.Order]:
    def heights(prices: Array) -> Array:
        return prices if side == "bid" else -prices

    sizes = seen[f"{side}_sizes"]
    levels = queue.Levels(jnp.where(sizes > 0, heights(seen[f"{side}_prices"]), -FAR), sizes)
    left = jnp.squeeze(seen[f"{side}_order_sizes"])  # a single order is a scalar
    orders = queue.Order(
        height=heights(jnp.squeeze(seen[f"{side}_order_prices"])),
        left=left,
        ahead=jnp.squeeze(seen[f"{side}_order_ahead"]),
        entered=jnp.zeros_like(left),
    )
    return levels, orders


def _by_name(tree: Named) -> Named:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="_"): x for path, x in leaves}
