"""From the market's record to a reward: the moment, its amendments, and the reward's memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.maker.account import Account, Fees, lots
from rmm_jax.maker.belief import Belief, FlowsModel, belief_step, calm_chance, new_belief
from rmm_jax.maker.rewards import Memoryless, Moment, Reward, RewardFunction, RewardWeights, penalty
from rmm_jax.maker.sensor import Sensor, belief_of
from rmm_jax.markets.interface import Record
from rmm_jax.support.backends import materialise
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import Part, as_arrays, select

AnyReward = Reward | RewardFunction | None
TwiceLaterMid = Callable[[Array], Array]  # of so many decisions after this one


class Terms(NamedTuple):
    """What a reward is about to be given, and what amendments need besides."""

    moment: Moment
    weights: RewardWeights
    move: Array  # of the mid since the last event, in ticks
    lift: Array  # what the maker's own orders add to the mid
    twice_mid: Array  # from which the edge is measured


class Amendment(Part):
    """A change to what every reward is given. It may keep a memory."""

    def start(self, sensor: Sensor) -> Any:
        return ()

    def after_decision(self, memory: Any, twice_later_mid: TwiceLaterMid) -> Any:
        return memory

    def before_block(self, memory: Any, sensor: Sensor, sensed: Any) -> Any:
        return memory

    def after_trade(self, memory: Any, sign: Array) -> Any:
        """Once a block. `sign` is that of its market order, or 0 if it had none."""
        return memory

    def amend(self, memory: Any, terms: Terms) -> tuple[Any, Terms]:
        raise NotImplementedError


class Markout(Amendment):
    """Counts the mid's move on the recent fills only, and not on the whole inventory."""

    kept: Array  # the share of a fill that is still recent after each decision

    def start(self, sensor: Sensor) -> Array:
        return jnp.float32(0)

    def after_decision(self, memory: Array, twice_later_mid: TwiceLaterMid) -> Array:
        return memory * self.kept

    def amend(self, memory: Array, terms: Terms) -> tuple[Array, Terms]:
        moment = terms.moment._replace(drift=memory * terms.move)
        return memory + moment.fill, terms._replace(moment=moment)


class Hindsight(Amendment):
    """Measures a fill's edge from a later mid, which a tape knows.

    The decision that made the fill is then paid its whole markout at once. `Markout` spreads it
    over later decisions, among their own fills' luck.
    """

    decisions: Array

    def start(self, sensor: Sensor) -> Array:
        return jnp.int32(0)

    def after_decision(self, memory: Array, twice_later_mid: TwiceLaterMid) -> Array:
        return twice_later_mid(self.decisions)

    def amend(self, memory: Array, terms: Terms) -> tuple[Array, Terms]:
        twice_later_mid = memory
        gain = terms.moment.fill * (twice_later_mid - terms.twice_mid) / 2
        return memory, terms._replace(moment=terms.moment._replace(edge=terms.moment.edge + gain))


class OthersMid(Amendment):
    """Measures a fill's edge from the mid of everyone else's orders.

    When one order of a ladder fills, the rest still hold the book's mid up, so the fill would
    look better than it is.
    """

    def amend(self, memory: Any, terms: Terms) -> tuple[Any, Terms]:
        moment = terms.moment._replace(edge=terms.moment.edge - terms.moment.fill * terms.lift)
        return memory, terms._replace(moment=moment)


class Relief(NamedTuple):
    charged: Array  # the share of the penalty that is charged now
    belief: Belief | None  # None if the policy's sensor keeps one that serves


class CalmRelief(Amendment):
    """Inventory risks less in calm flow, so its penalty falls as the belief in calm grows."""

    waived: Array  # the share of the penalty, when calm is certain
    model: FlowsModel  # for a policy whose own belief does not weigh flows, or that has none

    def start(self, sensor: Sensor) -> Relief:
        belief = None if isinstance(sensor.belief, FlowsModel) else new_belief(self.model)
        return Relief(jnp.float32(1), belief)

    def before_block(self, memory: Relief, sensor: Sensor, sensed: Any) -> Relief:
        if memory.belief is not None:
            calm = calm_chance(memory.belief, self.model)
        else:
            assert sensor.belief is not None
            calm = calm_chance(sensed["belief"], sensor.belief)
        return memory._replace(charged=materialise(1 - self.waived * calm))

    def after_trade(self, memory: Relief, sign: Array) -> Relief:
        if memory.belief is None:
            return memory
        belief, _ = belief_step(memory.belief, sign > 0, self.model)
        return memory._replace(belief=select(sign != 0, belief, memory.belief))

    def amend(self, memory: Relief, terms: Terms) -> tuple[Relief, Terms]:
        charge = memory.charged * terms.weights.inventory_penalty
        return memory, terms._replace(weights=terms.weights._replace(inventory_penalty=charge))


class Tally(NamedTuple):
    twice_mid: Array  # just after the last event
    penalties: Array  # ticks, undiscounted
    amendments: dict[str, Any]
    memory: Any  # the reward's


class Objective(Part):
    """Without a reward it does no work, which is how policies are compared."""

    reward: Reward | None
    weights: RewardWeights
    amendments: dict[str, Amendment]

    @classmethod
    def of(cls, config: schema.Config, reward: AnyReward) -> "Objective":
        settings = config.reward
        f32 = jnp.float32
        amendments: dict[str, Amendment] = {}
        if settings.markout:
            amendments["markout"] = Markout(f32(math.exp(-1 / settings.markout)))
        if settings.hindsight and reward is not None:
            if config.market.value_step and not config.market.value_pull:
                raise InputError("reward.hindsight pays at the hidden value: set market.value_pull")
            amendments["hindsight"] = Hindsight(jnp.int32(settings.hindsight))
        if settings.mid == "others":
            amendments["mid"] = OthersMid()
        if settings.calm_relief:
            amendments["relief"] = CalmRelief(f32(settings.calm_relief), belief_of(config.belief))
        weights = RewardWeights(
            f32(settings.inventory_penalty),
            f32(settings.wall),
            jnp.bool_(settings.penalty_clock == "event"),
            f32(settings.carry),
            f32(settings.impact),
            f32(settings.rebate),
        )
        return cls(None, weights, amendments).paying(reward)

    def paying(self, reward: AnyReward) -> "Objective":
        if reward is None or isinstance(reward, Reward):
            return replace(self, reward=reward)
        return replace(self, reward=Memoryless(reward))

    def start(self, twice_mid: Array, sensor: Sensor) -> Tally:
        memories = {name: part.start(sensor) for name, part in self.amendments.items()}
        memory = () if self.reward is None else as_arrays(self.reward.start())
        return Tally(twice_mid, jnp.float32(0), memories, memory)

    def after_decision(self, tally: Tally, twice_later_mid: TwiceLaterMid) -> Tally:
        if self.reward is None:
            return tally
        return self._each(tally, lambda part, memory: part.after_decision(memory, twice_later_mid))

    def before_block(self, tally: Tally, sensor: Sensor, sensed: Any) -> Tally:
        return self._each(tally, lambda part, memory: part.before_block(memory, sensor, sensed))

    def after_trade(self, tally: Tally, sign: Array) -> Tally:
        return self._each(tally, lambda part, memory: part.after_trade(memory, sign))

    def after_record(
        self,
        tally: Tally,
        record: Record,
        account: Account,
        fees: Fees,
        lot: Any,
        rivals_take: bool = False,
    ) -> tuple[Tally, Array | None]:
        """Also gives what was earned, if there is a reward. `account` is that before."""
        if self.reward is None:
            return tally, None
        weights, counts = self.weights, record.event
        if record.took or rivals_take:
            # A take is paid as an event in which no time passes and the mid stands still.
            weights, counts = weights._replace(inventory_penalty=jnp.float32(0)), record.moved
            record = record._replace(twice_mid=tally.twice_mid)
        if record.took:
            fees = fees._replace(fee=fees.taker_fee, rate=fees.taker_rate)

        move = (record.twice_mid - tally.twice_mid) / 2
        moment = _moment(record, account, move, fees, lot)
        terms = Terms(moment, weights, move, record.twice_lift / 2, record.twice_mid)
        memories = {}
        for name, part in self.amendments.items():
            memories[name], terms = part.amend(tally.amendments[name], terms)
        memory, earned = self.reward.earn(tally.memory, terms.moment, terms.weights)
        after = Tally(
            twice_mid=jnp.where(counts | ~record.warm, record.twice_mid, tally.twice_mid),
            penalties=tally.penalties + counts * penalty(terms.moment, terms.weights),
            amendments=memories,
            memory=select(counts, memory, tally.memory),
        )
        return after, jnp.where(counts, earned, 0.0).astype(jnp.float32)

    def _each(self, tally: Tally, change: Any) -> Tally:
        """With `change(amendment, its memory)` as each one's new memory."""
        memories = {
            name: change(part, tally.amendments[name]) for name, part in self.amendments.items()
        }
        return tally._replace(amendments=memories)


def _moment(record: Record, account: Account, move: Array, fees: Fees, lot: Any) -> Moment:
    shares = record.fill.sum(dtype=jnp.int32)
    fill = lots(shares, lot)
    before = lots(account.inventory, lot)
    inventory = lots(account.inventory + shares, lot)
    edges = record.fill.astype(jnp.float32) * (record.twice_mid - 2 * record.price)
    paid = fees.fee * jnp.abs(fill)
    if account.value is not None:
        value = jnp.abs(record.fill.astype(jnp.float32) * record.price).sum()
        paid += fees.rate * lots(value, lot)
    closing = fees.to_close(account, inventory, record.twice_mid, record.exit_spread)
    return Moment(
        fill=fill,
        edge=lots(edges.sum(), lot) / 2,
        drift=before * move,
        pressure=before * record.trade,
        cost=paid + closing * record.last,
        inventory=inventory,
        decides=record.decides,
    )
