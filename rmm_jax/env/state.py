"""An episode's state, and what each maker sees of it."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.env.maker import MakerState
from rmm_jax.env.params import EnvParams
from rmm_jax.env.released import with_old_state_fields
from rmm_jax.maker.account import marked
from rmm_jax.maker.view import View, with_signals
from rmm_jax.support.draws import Words
from rmm_jax.support.trees import swapped


class RivalState(NamedTuple):
    maker: MakerState
    memory: Any  # its policy's
    present: Array | None  # whether it plays in this episode; None if it plays in all


@with_old_state_fields
class EnvState(NamedTuple):
    key: Words
    market: Any  # the market's own state
    maker: MakerState
    events: Array  # negative during the warm-up
    last_event: Array
    guarded: Array  # events at which the rule for thin books bound
    elapsed: tuple[Array, Array]  # whole seconds and a fraction, up to the last decision
    rivals: tuple[RivalState, ...] = ()

    @property
    def finished(self) -> Array:
        return self.events >= self.last_event

    @property
    def seconds(self) -> Array:
        whole, fraction = self.elapsed
        return whole + (fraction + self.maker.interval.seconds)

    @property
    def makers(self) -> list[MakerState]:
        """The maker is number 0, and its rivals follow."""
        return [self.maker, *(rival.maker for rival in self.rivals)]

    @property
    def misquoted_by_any(self) -> Array:
        """One maker's invalid quotes spoil the episode for all."""
        return functools.reduce(operator.or_, [maker.misquoted for maker in self.makers])

    def with_makers(self, makers: Sequence[MakerState]) -> "EnvState":
        pairs = zip(self.rivals, makers[1:], strict=True)
        rivals = tuple(rival._replace(maker=maker) for rival, maker in pairs)
        return self._replace(maker=makers[0], rivals=rivals)


def facing(book: Any, params: EnvParams, number: Any) -> Any:
    """The market's state as maker `number` meets it. Doing this twice gives the state back."""
    market: Any = params.market
    return market.facing(book, number) if params.rivals else book


def seats(state: EnvState, params: EnvParams) -> list[tuple[EnvState, EnvParams]]:
    """The episode as each maker's own: for `observe` and `result`, and never to be stepped."""
    found = []
    for number, maker_params in enumerate(params.of_each_maker):
        seen = state._replace(market=facing(state.market, params, number))
        found.append((seen.with_makers(swapped(state.makers, number)), maker_params))
    return found


def observe(state: EnvState, params: EnvParams) -> View:
    """What `params.sensor` shows. For a policy's own view, use `params.for_policy(policy)`."""
    market, sensor, account = params.market, params.sensor, state.maker.account
    pnl = None
    if sensor.exact:
        ticks = marked(account, market.status(state.market).twice_mid) - params.fees.paid(account)
        pnl = params.contract.money(ticks, account).astype(jnp.float32)
    view = sensor.view(
        state.maker.sensed, market, state.market, account.inventory, pnl, account.entry_price
    )
    view = with_signals(view, market.signals(state.market, state.key))
    if sensor.clock:
        now, left = market.clock(state.market, state.seconds, state.last_event - state.events)
        view = view.with_fields(time_of_day=now, time_left=left)
    return view
