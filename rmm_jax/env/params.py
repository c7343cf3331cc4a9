"""A market and the maker's terms in it, as the arrays that an episode takes."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config.schema import Config
from rmm_jax.env.released import with_old_params_fields
from rmm_jax.maker.account import Contract, Fees
from rmm_jax.maker.objective import AnyReward, Objective
from rmm_jax.maker.sensor import Sensor, full_sensor
from rmm_jax.markets.interface import Market
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import Part

_STATIC = {"static": True}


class Rival(Part):
    """Another maker in the same book. Its fees, cap and clock are the first maker's."""

    policy: Any  # a `Policy`; for self-play, None until `EnvParams.for_policy`
    delay_seconds: Array | None
    presence: Array | None  # the share of episodes in which it plays; None for all
    is_self: bool = field(default=False, metadata=_STATIC)
    paid: bool = field(default=False, metadata=_STATIC)  # whether its reward is worked out
    taking: bool = field(default=True, metadata=_STATIC)


@jax.tree_util.register_dataclass
@with_old_params_fields
@dataclass(frozen=True)
class EnvParams:
    """Only static fields recompile when they change."""

    market: Market
    events: Array  # the length of an episode, unless the market ends it sooner
    decision_seconds: Array
    delay_seconds: Array | None  # None places quotes at once, and saves looking for their arrival
    max_inventory: Array  # lots
    fees: Fees
    contract: Contract
    objective: Objective
    discount: Array  # for each event
    sensor: Sensor
    kernel: str = field(metadata=_STATIC)  # "xla", or "pallas" once that has been checked
    taking: bool = field(default=True, metadata=_STATIC)  # whether a take may arrive
    rivals: tuple[Rival, ...] = ()

    def for_policy(self, policy: Any) -> "EnvParams":
        """With the policy's sensor, so that it gets its own view, and with it as any `self`."""
        return replace(self.with_self(policy), sensor=policy.sensor)

    def with_self(self, policy: Any) -> "EnvParams":
        """With `policy` as each rival that was named `self`."""
        rivals = [
            replace(rival, policy=policy) if rival.is_self else rival for rival in self.rivals
        ]
        return replace(self, rivals=tuple(rivals))

    @property
    def of_each_maker(self) -> list["EnvParams"]:
        """These, and then the same for each rival, with its own sensor and delay."""
        return [self, *map(self._of_rival, self.rivals)]

    def _of_rival(self, rival: Rival) -> "EnvParams":
        if rival.policy is None:
            raise InputError(
                "the rival `self` needs a policy to copy: use params.for_policy(policy), or for "
                "other libraries' learners, the PettingZoo environment"
            )
        unpaid = replace(self.objective, reward=None, amendments={})
        return replace(
            self,
            sensor=rival.policy.sensor,
            delay_seconds=rival.delay_seconds,
            objective=self.objective if rival.paid else unpaid,
            taking=rival.taking,
            rivals=(),
        )


def in_market(
    market: Market, config: Config, events: int, discount: float | None, reward: AnyReward
) -> EnvParams:
    """The maker of `config`, in any market."""
    maker, f32 = config.maker, jnp.float32
    fees = Fees.of(maker, market.closes_at_the_touch)
    if market.usual_price is not None:
        fees = fees.in_ticks_at(market.usual_price)
    return EnvParams(
        market=market,
        events=jnp.int32(events),
        decision_seconds=f32(maker.period),
        delay_seconds=f32(maker.delay_seconds) if maker.delay_seconds else None,
        max_inventory=jnp.int32(maker.max_inventory),
        fees=jax.tree.map(f32, fees),
        contract=jax.tree.map(f32, Contract.of(config, market.replays)),
        objective=Objective.of(config, reward),
        discount=f32(config.B.discount if discount is None else discount),
        sensor=full_sensor(config),
        kernel="xla",
    )
