"""Policies playing the windows of a tape, as pure functions.

A tape keeps no episode waiting for another, so events need no blocks here. A policy runs only at
its decisions, and the loop over events stops only where there is something else to do.
"""

import functools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.rollout import (
    Play,
    Result,
    begin,
    consult,
    first_memory,
    result,
    rollout,
)
from rmm_jax.maker.account import Account
from rmm_jax.markets.interface import Scenario
from rmm_jax.markets.queue import Order
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler
from rmm_jax.support.draws import episode_key, words

_POLICIES = "policies"  # the axis of a vmap
_FEWEST_TOGETHER, _MOST_TOGETHER = 8, 64
_LEAST_ROOM, _AMPLE_ROOM = 2**15, 2**17
_COMPILING = threading.Lock()  # so that threads which need one program compile it once
_spare = threading.local()


class Entry(NamedTuple):
    """A step at which the maker traded or its orders changed, or the episode ended."""

    window: Any
    decision: Any
    cursor: Any
    last: Any
    misquoted: Any
    account: Account
    fill: Any  # this and the next have an entry for each of a side's orders
    price: Any
    taken: Any  # shares, after the event
    taken_price: Any
    ahead: tuple[Any, Any]  # of the bids and of the asks, before the step
    orders: tuple[Order, Order]  # after it


class Step(NamedTuple):
    before: env.EnvState
    after: env.EnvState
    records: env.Records
    noticed: Any = False  # by the watcher


class Watcher(NamedTuple):
    """Folds the steps that `notices` picks out, and then each window's last state."""

    notices: Callable[[Step], Array]
    note: Callable[[Any, Step], Any]
    ended: Callable[[Any, Array, env.EnvState], Any] = lambda notes, window, state: notes


_UNWATCHED = Watcher(lambda step: jnp.bool_(False), lambda notes, step: notes)


def backtest_episode(
    policy: Policy, params: EnvParams, window: ArrayLike, key: Array | None = None
) -> Result:
    """Window number `window` of a recording. `key` matters only to a policy that draws lots."""
    key = episode_key(0, window) if key is None else key
    if jax.default_backend() != "cpu":  # there, each loop of unknown length waits for the host
        return rollout(policy, params, key, _scenario(window))
    return result(play_window(policy, params, window, key)[0], params)


def play_window(
    policy: Policy,
    params: EnvParams,
    window: ArrayLike,
    key: Array,
    watcher: Watcher = _UNWATCHED,
    notes: Any = None,
) -> tuple[env.EnvState, Any]:
    """The episode's last state, and the watcher's notes."""
    params = params.for_policy(policy)

    def goes_on(carry: tuple[Play, Any]) -> Array:
        play, _ = carry
        return ~play.state.finished

    def interval(carry: tuple[Play, Any]) -> tuple[Play, Any]:
        play, notes = carry
        memory, quotes, _ = consult(play, policy, params, play.state.last_event)
        state = env.decide(play.state, quotes, params, jnp.bool_(True))
        state, notes = _to_next_decision(state, env.for_quotes(params, quotes), watcher, notes)
        return Play(state, memory), notes

    first = begin(first_memory(policy, params), params, key, _scenario(window))
    play, notes = jax.lax.while_loop(goes_on, interval, (first, notes))
    return play.state, notes


def _to_next_decision(
    state: env.EnvState, params: EnvParams, watcher: Watcher, notes: Any
) -> tuple[env.EnvState, Any]:
    @functools.partial(jax.jit, inline=True)  # so that it is traced once
    def step_from(state: env.EnvState) -> Step:
        return Step(state, *env.slot(state, params, traded=jnp.bool_(False)))

    def next_step(step: Step) -> Step:
        step = step_from(step.after)
        return step._replace(noticed=watcher.notices(step))

    def quiet(step: Step) -> Array:
        record = step.records.event
        return ~(record.decides | (record.trade != 0) | step.noticed)

    def undecided(carry: tuple[env.EnvState, Any]) -> Array:
        state, _ = carry
        return ~state.maker.interval.over

    def stretch(carry: tuple[env.EnvState, Any]) -> tuple[env.EnvState, Any]:
        state, notes = carry
        state = env.begin_block(state, params)
        like = step_from.eval_shape(state).records
        # Records of zeros are quiet, so the loop always takes a first step.
        nothing_yet = Step(state, state, jax.tree.map(jnp.zeros_like, like), jnp.bool_(False))
        step = jax.lax.while_loop(quiet, next_step, nothing_yet)
        state = env.end_block(step.after, step.records.event.trade, params)
        return state, watcher.note(notes, step)

    return jax.lax.while_loop(undecided, stretch, (state, notes))


def play_windows(
    policy: Policy,
    params: EnvParams,
    keys: Array,
    first: ArrayLike,
    last: ArrayLike,
    watcher: Watcher,
    notes: Any,
) -> Any:
    """The watcher's notes on the windows from `first` up to `last`."""

    def window(number: Array, notes: Any) -> Any:
        state, notes = play_window(policy, params, number, keys[number], watcher, notes)
        return watcher.ended(notes, number, state)

    return jax.lax.fori_loop(first, last, window, notes)


def final_accounts(
    policy: Policy, params: EnvParams, keys: Array, first: Array, last: Array
) -> tuple[Account, Array]:
    """Each window's last account, and whether it misquoted. Those not played have zeros."""

    def kept(state: env.EnvState) -> tuple[Account, Array]:
        return _money_of(state), state.maker.misquoted

    def ended(tables: Any, window: Array, state: env.EnvState) -> Any:
        update = functools.partial(jax.lax.dynamic_update_index_in_dim, index=window, axis=0)
        return jax.tree.map(update, tables, kept(state))

    like = jax.eval_shape(lambda: kept(play_window(policy, params, first, keys[first])[0]))
    tables = jax.tree.map(lambda leaf: jnp.zeros(len(keys), leaf.dtype), like)
    return play_windows(policy, params, keys, first, last, _UNWATCHED._replace(ended=ended), tables)


def run_final_accounts(
    policies: Policy, params: EnvParams, keys: Array, first: int, last: int
) -> tuple[Account, np.ndarray]:
    """For policies along a leading axis, as NumPy arrays of shape [policies, windows]."""
    inputs = policies, params, keys, np.int32(first), np.int32(last)
    return jax.device_get(_compiled(_jitted_accounts(), *inputs)(*inputs))


def _compiled(jitted: Any, *inputs: Any) -> Any:
    with _COMPILING:
        return jitted.lower(*inputs).compile()


@functools.cache
def _jitted_accounts() -> Any:
    return compiler.jit(jax.vmap(final_accounts, (0, None, None, None, None)), whole_loops=True)


def logbook(
    policy: Policy, params: EnvParams, keys: Array, table: Array, axis: str | None = None
) -> tuple[Array, Array]:
    """Writes all windows' entries over int[room, numbers, policies]. Their count may be more.

    Policies under a vmap along `axis` share their rows, so one's entry may show no change.
    """

    def notices(step: Step) -> Array:
        before, after = step.before.market, step.after.market
        event, take = step.records
        changed = _changed(before.bid, after.bid) | _changed(before.ask, after.ask)
        noticed = jnp.any(changed | (event.fill != 0)) | event.last
        if take is not None:
            noticed |= take.moved
        return noticed if axis is None else jax.lax.psum(noticed.astype(jnp.int32), axis) > 0

    def note(notes: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        table, count = notes
        row = jnp.hstack([_as_word(leaf) for leaf in jax.tree.leaves(_entry(step))])
        row = row[:, None] if axis is None else jax.lax.all_gather(row, axis, axis=1)
        table = jax.lax.dynamic_update_index_in_dim(table, row, count, 0)
        return table, count + step.noticed  # or else the next row overwrites it

    watcher, notes = Watcher(notices, note), (table, jnp.int32(0))
    return play_windows(policy, params, keys, 0, params.market.families, watcher, notes)


class Timed(NamedTuple):
    entries: list[Entry]  # NumPy arrays, for each policy
    seconds: float  # once it was compiled


def run_logbooks(policies: Sequence[Policy], params: EnvParams, keys: Array) -> Timed:
    """`policies` differ only in their numbers. Enough of them play together, under vmap."""
    if 1 < len(policies) < _FEWEST_TOGETHER or len(policies) > _MOST_TOGETHER:
        size = 1 if len(policies) < _FEWEST_TOGETHER else _MOST_TOGETHER
        groups = (policies[first : first + size] for first in range(0, len(policies), size))
        runs = [run_logbooks(group, params, keys) for group in groups]
        entries = [entry for run in runs for entry in run.entries]
        return Timed(entries, sum(run.seconds for run in runs))
    together = len(policies) > 1
    policy = jax.tree.map(lambda *leaves: np.stack(leaves), *policies) if together else policies[0]
    leaves, layout = jax.tree.flatten(_entry_shape(params))
    ends = np.cumsum([leaf.size for leaf in leaves])
    room = _first_room(params.market, together)
    while True:
        table = _table_to_write_over((room, int(ends[-1]), len(policies)))
        program = _compiled(_jitted(together), policy, params, keys, table)
        started = time.perf_counter()
        table, count = program(policy, params, keys, table)
        count = int(count)
        seconds = time.perf_counter() - started
        if count < room:
            break
        room = 1 << count.bit_length()
    # The ledger reads a column at a time, so each is made contiguous.
    rows = np.array(_on_the_host(table)[:count], order="F")
    if not together:
        _spare.table = table

    def entries_of(lane: int) -> Entry:
        columns = np.split(rows[..., lane], ends[:-1], axis=1)
        return jax.tree.unflatten(layout, map(_from_words, columns, leaves))

    return Timed([entries_of(lane) for lane in range(len(policies))], seconds)


def _table_to_write_over(shape: tuple[int, int, int]) -> Array:
    """This thread's last, if it fits. Clearing a new one can take half as long as the replay."""
    table = vars(_spare).pop("table", None)
    if table is not None and table.shape == shape:
        return table
    return jax.device_put(np.zeros(shape, np.int32), may_alias=False)


def _on_the_host(table: Any) -> np.ndarray:
    """On a CPU, JAX would keep the view that `np.asarray` makes, and could not write over it."""
    return np.from_dlpack(table) if jax.default_backend() == "cpu" else np.asarray(table)


def _first_room(market: Any, together: bool) -> int:
    """The logbook's rows. Each count is another program, so tapes of one shape mostly share one."""
    decisions = int(np.asarray(market.decisions).sum())
    room = max(1 << (decisions + 1024).bit_length(), _LEAST_ROOM)
    if together:  # then each row is large
        return room
    # The padded events are part of the shape already, so a room that follows them adds no program.
    return max(room, min(len(market.heights) // 2, _AMPLE_ROOM))


@functools.cache
def _jitted(together: bool) -> Any:
    def many(policies: Policy, params: EnvParams, keys: Array, table: Array) -> Any:
        play = functools.partial(logbook, params=params, keys=keys, table=table, axis=_POLICIES)
        return jax.vmap(play, out_axes=None, axis_name=_POLICIES)(policies)

    return compiler.jit(many if together else logbook, donate_argnums=3, whole_loops=True)


def _entry(step: Step) -> Entry:
    before, after = step.before.market, step.after.market
    event, take = step.records
    return Entry(
        window=before.window,
        decision=before.decision,
        cursor=after.cursor,
        last=event.last,
        misquoted=step.after.maker.misquoted,
        account=_money_of(step.after),
        fill=jnp.ravel(event.fill),
        price=jnp.ravel(event.price),
        taken=jnp.int32(0) if take is None else jnp.ravel(take.fill)[0],
        taken_price=jnp.int32(0) if take is None else jnp.ravel(take.price)[0],
        ahead=(jnp.ravel(before.bid.ahead), jnp.ravel(before.ask.ahead)),
        orders=jax.tree.map(jnp.ravel, (after.bid, after.ask)),
    )


def _money_of(state: env.EnvState) -> Account:
    """The account without what no ledger reads, which then is never computed."""
    account = state.maker.account
    return account._replace(twice_edge=None, abs_inventory=None, entry_price=None, entry_rest=None)


@jax.jit
def _first_entry(params: EnvParams) -> Entry:
    """With the shapes of any other. To take a step for them would be slow to trace."""
    state = env.reset(jnp.int32(0), params)
    zero, orders = jnp.int32(0), jax.tree.map(jnp.ravel, state.market.bid)
    return Entry(
        window=zero,
        decision=zero,
        cursor=zero,
        last=zero,
        misquoted=zero,
        account=_money_of(state),
        fill=orders.left,
        price=orders.height,
        taken=zero,
        taken_price=zero,
        ahead=(orders.ahead, orders.ahead),
        orders=(orders, orders),
    )


_entry_shape = _first_entry.eval_shape


def _as_word(leaf: Array) -> Array:
    """The logbook is one table of int32, so a float goes in as its bits."""
    if leaf.dtype == jnp.float32:
        return jax.lax.bitcast_convert_type(leaf, jnp.int32)
    return leaf.astype(jnp.int32)


def _from_words(words: np.ndarray, like: Any) -> np.ndarray:
    if like.dtype == jnp.float32:
        words = words.view(np.float32)
    return words.reshape(-1, *like.shape)


def _changed(old: Order, new: Order) -> Array:
    replaced = (old.entered != new.entered) | (old.height != new.height)
    return (old.left != new.left) | (new.live & replaced)


def _scenario(window: ArrayLike) -> Scenario:
    return Scenario(jnp.asarray(window, jnp.int32), words(jnp.zeros(2, jnp.uint32)))
