"""A network as a policy: view, features, action, quotes. Each learner has its own kind."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config import schema
from rmm_jax.config.names import Action, action_label, parse_actions
from rmm_jax.maker.features import named_features, usual_values
from rmm_jax.maker.misreading import careful_reading
from rmm_jax.maker.observer import Observer
from rmm_jax.maker.quoting import quotes_from_offsets
from rmm_jax.maker.sensor import OWN_VIEW, BeliefKind, Sensor, full_sensor
from rmm_jax.maker.view import View, mirrored, narrowed
from rmm_jax.markets.interface import Quotes
from rmm_jax.policies.policy import Origin, Policy, too_few_orders
from rmm_jax.support.backends import materialise
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import select

FeatureFunction = Callable[[View], dict[str, Array]]
NetworkFactory = Callable[[int, int], nn.Module]  # (actions, atoms) -> a module that gives logits
Weights = Any


@dataclass(frozen=True)
class Agent:
    """Everything about a learned policy except its weights. Hashable, so static under `jit`."""

    score_name: ClassVar[str]  # what `scores` gives for each action

    settings: schema.Agent
    groups: tuple[str, ...]
    belief: schema.Belief
    max_inventory: int
    own_features: FeatureFunction | None = None
    own_network: NetworkFactory | None = None
    origin: Origin = field(default_factory=Origin)
    orders: int = 1  # on each side
    observers: tuple[Observer, ...] = ()
    scaling: tuple[tuple[float, float], ...] = ()  # each feature's centre and scale, if it has any
    signals: tuple[str, ...] = ()  # that it needs
    unsigned: tuple[str, ...] = ()  # those that a mirror leaves alone

    @classmethod
    def of(
        cls,
        config: schema.Config,
        stage: str,
        features: FeatureFunction | None = None,
        network: NetworkFactory | None = None,
        observers: Sequence[Observer] | None = None,
    ) -> Self:
        groups = config.stage(stage).features
        if not groups and features is None:
            raise InputError(f"{stage}.features is empty, so the network would have no input")
        if "signals" in groups and not config.signal.names:
            raise InputError(f"{stage}.features lists signals, but there is none: add --signal")
        reads_signals = "signals" in groups or features is not None
        # A mirror turns round with the inventory, and what was remembered would not turn with it.
        mirror = config.agent.mirror and not config.agent.memory
        agent = cls(
            settings=replace(config.agent, mirror=mirror),
            groups=groups,
            belief=config.belief,
            max_inventory=config.maker.max_inventory,
            own_features=features,
            own_network=network,
            origin=Origin.of(config),
            orders=config.maker.orders,
            observers=tuple(observers or ()),
            signals=config.signal.names if reads_signals else (),
            unsigned=config.signal.unsigned,
        )
        if not config.agent.standardise or network is not None:
            return agent
        built_in = replace(agent, own_features=None).feature_names
        unscaled = 0.0, 1.0  # the user's own stay as they are
        scaling = [
            usual_values(name) if name in built_in else unscaled for name in agent.feature_names
        ]
        return replace(agent, scaling=tuple(scaling))

    def scaled_to(self, signals: Mapping[str, tuple[float, float]]) -> Self:
        """Standardises each signal by its mean and deviation. A signed one keeps its zero."""
        scaling = dict(zip(self.feature_names, self.scaling, strict=False))
        for name, (mean, deviation) in signals.items():
            centre = mean if name in self.unsigned else 0.0
            if (feature := f"signal:{name}") in scaling:
                scaling[feature] = centre, math.hypot(deviation, mean - centre) or 1.0
        return replace(self, scaling=tuple(scaling.values()))

    @property
    def choices(self) -> list[Action]:
        return parse_actions(self.settings.actions, self.orders)

    @property
    def action_labels(self) -> list[str]:
        return [action_label(action) for action in self.choices]

    @property
    def takes(self) -> np.ndarray:
        """int[actions]: the lots that each buys at once, or if negative sells."""
        return np.array([action.take for action in self.choices], np.int32)

    @property
    def actions(self) -> np.ndarray:
        """int[actions, 2]: the bid's and the ask's offset. Several orders add an axis."""
        table = np.array([(action.bid, action.ask) for action in self.choices], np.int32)
        return table[..., 0] if self.orders == 1 else table

    @property
    def sensor(self) -> Sensor:
        sensor = full_sensor(schema.Config(agent=self.settings, belief=self.belief))
        return replace(
            sensor,
            belief=sensor.belief if self._believes else None,
            belief_settings=sensor.belief_settings if self._believes else None,
            informed="truth" in self.groups,
            recent=self._reads_recent_flow,
            observers=self.observers,
            clock=self.own_features is not None,
            exact=self.own_features is not None,
        )

    @functools.cached_property
    def feature_names(self) -> list[str]:
        names: list[str] = []
        view = self.sensor.shape(self.orders, self.signals)
        jax.eval_shape(lambda view: names.extend(self._named_features(view)), view)
        return names

    @property
    def first_memory(self) -> Any:
        """What each episode begins with."""
        return None

    def initial_weights(self, key: Array) -> Weights:
        raise NotImplementedError

    def scores(self, weights: Weights, memory: Any, features: Array) -> tuple[Any, Array]:
        """The next memory, and float[..., actions]. The policy takes the action of the highest."""
        raise NotImplementedError

    def choose(self, weights: Weights, memory: Any, features: Array) -> tuple[Any, Array]:
        """The next memory, and the action."""
        raise NotImplementedError

    def state_value(self, weights: Weights, memory: Any, features: Array) -> Array:
        """The return that it expects, in ticks."""
        raise NotImplementedError

    def features(self, view: View) -> Array:
        """float[features]"""
        view, _ = self.facing(view)
        named = self._named_features(view)
        return jnp.stack([materialise(jnp.asarray(value, jnp.float32)) for value in named.values()])

    def standardised(self, features: Array) -> Array:
        if not self.scaling:
            return features
        centre, scale = np.array(self.scaling, np.float32).T
        return (features - centre) * (1 / scale)

    def quotes(self, view: View, action: Array) -> Quotes:
        view, flipped = self.facing(view)
        # Each is int[orders, actions].
        of_bids, of_asks = self.actions.reshape(-1, 2, self.orders).transpose(1, 2, 0)
        bid_offsets = [materialise(jnp.asarray(offsets)[action]) for offsets in of_bids]
        ask_offsets = [materialise(jnp.asarray(offsets)[action]) for offsets in of_asks]
        quotes = quotes_from_offsets(view, bid_offsets, ask_offsets)
        quotes = select(flipped, Quotes(-quotes.ask, -quotes.bid), quotes)
        if not self.takes.any():  # so that the work of taking is not compiled
            return quotes
        take = jnp.asarray(self.takes)[action]
        return replace(quotes, take=jnp.where(flipped, -take, take))

    def policy(self, weights: Weights) -> Policy:
        return Policy(self, weights, self.first_memory, self.sensor, self.orders, self.origin)

    def __call__(self, weights: Weights, memory: Any, view: View, key: Array) -> tuple[Any, Quotes]:
        memory, action = self.choose(weights, memory, self.features(view))
        return memory, self.quotes(view, action)

    def _named_features(self, view: View) -> dict[str, Array]:
        named = named_features(view, self.groups, self.settings, self.max_inventory)
        if self.own_features is not None:
            with careful_reading(view):
                named |= self.own_features(view)
        return named

    def facing(self, view: View) -> tuple[View, Array]:
        """With `mirror`, the network learns half the states: long, or flat with a bias to buy."""
        self._refuse_another_view(view)
        signals = {name: view.signals[name] for name in self.signals}
        view = narrowed(view, self.orders).with_fields(signals=signals or None)
        if not self.settings.mirror:
            return view, jnp.bool_(False)
        flipped = materialise(jnp.where(view.inventory == 0, view.bias < 0, view.inventory < 0))
        return select(flipped, mirrored(view, self.unsigned), view), flipped

    def _refuse_another_view(self, view: View) -> None:
        if view.bid.live.size < self.orders:
            raise InputError(too_few_orders("this policy", self.orders, view.bid.live.size))
        for name in self.signals:
            if name not in getattr(view, "signals", ()):
                raise InputError(f"it needs the signal {name}: on a tape, add --signal {name}=…")

        # A mirror reads the bias too. A view that was built by hand does not name its belief.
        reads_bias = self._believes or self.settings.mirror
        belief = BeliefKind.of(self.belief) if self._believes else BeliefKind()
        faults = {
            "another belief than its own": (
                reads_bias and belief.differs_from(getattr(view, "belief_kind", belief))
            ),
            "too few depths": "book" in self.groups and view.bid.depths.size <= self.settings.depth,
            "no recent flow": self._reads_recent_flow and view.recent is None,
            "no true bias": "truth" in self.groups and view.true_bias is None,
        }
        for fault, found in faults.items():
            if found:
                raise InputError(f"this policy was given a view with {fault}. {OWN_VIEW}")

    @property
    def _believes(self) -> bool:
        return "belief" in self.groups or self.own_features is not None

    @property
    def _reads_recent_flow(self) -> bool:
        return "recent" in self.groups or "trades" in self.groups
