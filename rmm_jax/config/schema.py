"""Every setting, with its default and its range. docs/configuration.md explains them."""

import math
from dataclasses import dataclass, field
from typing import Any

from rmm_jax.support.errors import InputError

STAGES = ("A", "B", "C")
FEATURE_GROUPS = ("book", "belief", "exposure", "queue", "trades", "recent", "signals", "truth")
LEARNERS = ("rainbow", "ppo")
KERNELS = ("xla", "pallas")
QUEUES = ("back", "even", "front")
MAX_POSITION = 2**29  # size steps
MAX_EVENTS = 20_000_000
MAX_EPISODES = 10_000_000
MAX_ORDERS = 32  # on each side
MAX_RIVALS = 7
MAX_RUNS = 10_000
MAX_SEED = 2**30 - 1
# In a file, these are relative to its folder.
FILE_SETTINGS = ("market.model", "market.tape", "signal.sources", "training.latency")
# The kinds of market in which a setting does something. The rest apply in all three.
ONLY_IN = {
    "market.limit_rate": ("santa-fe",),
    "market.market_rate": ("santa-fe",),
    "market.cancel_rate": ("santa-fe",),
    "market.levels": ("santa-fe",),
    "market.cancellation": ("santa-fe",),
    "market.warmup_events": ("santa-fe",),
    "market.value_step": ("santa-fe",),
    "market.value_pull": ("santa-fe",),
    "market.model": ("fitted",),
    "market.reacts": ("fitted",),
    "market.tape": ("recorded",),
    "market.symbol": ("recorded",),
    "market.hours": ("recorded",),
    "market.dates": ("recorded",),
    "market.columns": ("recorded",),
    "market.queue": ("recorded",),
    "market.multiplier": ("recorded",),
    "market.contract": ("recorded",),
    "regimes.width": ("santa-fe", "fitted"),
    "regimes.time_scales": ("santa-fe", "fitted"),
    "regimes.persistence": ("santa-fe", "fitted"),
    "regimes.pareto_mean": ("santa-fe", "fitted"),
    "maker.lot_size": ("fitted", "recorded"),
    "maker.fee_bps": ("fitted", "recorded"),
    "maker.taker_fee_bps": ("fitted", "recorded"),
    "market.size_step": ("fitted", "recorded"),
    "maker.wake": ("recorded",),
    "maker.lot_value": ("recorded",),
    "training.episode_seconds": ("recorded",),
    "training.latency": ("recorded",),
    "training.held_out": ("recorded",),
}
# The settings that only one of the learners reads.
ONLY_FOR = {
    "rainbow": (
        *(f"agent.{name}" for name in ("atoms", "dueling", "noisy", "noise", "tail")),
        *(f"training.{name}" for name in ("batch", "replay", "double", "epsilon", "prioritised")),
        *(f"training.priority_{name}" for name in ("exponent", "floor")),
        *(f"training.{name}" for name in ("importance_exponent", "mean_weight", "action_gap")),
        *(f"{stage}.{name}" for stage in STAGES for name in ("n_step", "target_period")),
    ),
    "ppo": (
        *(f"ppo.{name}" for name in ("rollout", "epochs", "minibatches", "clip", "trace")),
        *(f"ppo.{name}" for name in ("entropy", "value_weight", "rate_factor")),
    ),
}
BACKTEST_DELAY = {"maker.delay_seconds": 0.001}  # unless the user names settings


class Unset:
    """Marks a default that gives way to what the data shows."""


class _UnsetReal(Unset, float):
    pass


class _UnsetWhole(Unset, int):
    pass


def _within(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"low": low, "high": high})


def _positive(default: Any, high: float = 1e6) -> Any:
    return field(default=default, metadata={"low": 0, "high": high, "above": True})


def _one_of(default: Any, *choices: str) -> Any:
    return field(default=default, metadata={"choices": choices})


@dataclass(frozen=True)
class Market:
    limit_rate: float = _positive(0.06)
    market_rate: float = _positive(0.10)
    cancel_rate: float = _positive(0.02)
    levels: int = _within(50, 4, 4096)
    tick_size: float = _positive(_UnsetReal(0.01))
    cancellation: str = _one_of("independent", "independent", "shared")
    warmup_events: int = _within(1000, 0, MAX_EVENTS)
    kind: str = _one_of("santa-fe", "santa-fe", "fitted", "recorded")
    model: str = ""
    reacts: bool = True
    tape: tuple[str, ...] = ()
    symbol: str = ""
    hours: tuple[str, ...] = ()
    seen: tuple[str, ...] = ()
    size_step: float = _positive(_UnsetReal(1), 1e9)
    queue: str = _one_of("even", *QUEUES)
    multiplier: float = _positive(1.0, 1e12)
    dates: str = ""
    columns: tuple[str, ...] = ()
    holds: tuple[str, ...] = ()
    zone: str = ""
    depth: int = _within(_UnsetWhole(16), 1, 1000)
    max_silence_seconds: float = _within(0.0, 0, 1e9)  # 0 infers it for each day
    contract: str = _one_of("", "", "linear", "inverse")  # if not set, valued as linear
    value_step: float = _within(0.0, 0, 100)
    value_pull: float = _within(0.0, 0, 100)
    rivals: tuple[str, ...] = ()

    @property
    def events_per_second(self) -> float:
        """In the steady state every limit order is matched by one removal."""
        arrivals = self.levels * self.limit_rate
        return arrivals + max(arrivals, 2 * self.market_rate)


@dataclass(frozen=True)
class Regimes:
    width: float = _within(0.3, 0, 0.5)
    time_scales: tuple[float, ...] = _positive((15.0, 30.0, 60.0, 120.0, 240.0))
    persistence: float = _within(0.85, 0, 1)
    pareto_mean: float = _positive(60.0)


@dataclass(frozen=True)
class Maker:
    decision_seconds: float = _positive(1.0)
    delay_seconds: float = _within(0.0, 0, 1e6)
    max_inventory: int = _within(8, 1, 100)
    lot_size: int | float = _positive(_UnsetWhole(100), 1e15)
    fee: float = _within(0.0, -1e3, 1e3)
    closing_cost: float = _within(0.0, 0, 1e3)
    orders: int = _within(1, 1, MAX_ORDERS)
    fee_bps: float = _within(0.0, -1e3, 1e3)
    taker_fee: float = _within(_UnsetReal(0), 0, 1e3)
    taker_fee_bps: float = _within(_UnsetReal(0), 0, 1e3)
    wake: str = _one_of("timer", "timer", "touch")
    lot_value: float = _within(0.0, 0, 1e15)  # in money; 0 leaves the lot to lot_size

    @property
    def period(self) -> float:
        """From one decision to the next, since none is made while quotes are on their way."""
        # In whole nanoseconds, so that a delay of 0.3 s is exactly three intervals of 0.1 s.
        interval = max(round(self.decision_seconds * 1e9), 1)
        delay = round(self.delay_seconds * 1e9)
        intervals_waited = (delay + interval - 1) // interval
        return self.decision_seconds * max(intervals_waited, 1)


@dataclass(frozen=True)
class Signal:
    sources: tuple[str, ...] = ()
    lag_seconds: float = _within(0.0, 0, 86_400)
    max_age_seconds: float = _within(0.0, 0, 1e9)  # 0 sets no limit
    unsigned: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(sorted(source.partition("=")[0].strip() for source in self.sources))


@dataclass(frozen=True)
class Reward:
    inventory_penalty: float = _within(1e-3, 0, 1e3)
    wall: float = _within(4.0, 0, 100)
    penalty_clock: str = _one_of("event", "event", "decision")
    carry: float = _within(0.0, 0, 1)
    impact: float = _within(0.0, 0, 1e3)
    markout: float = _within(0.0, 0, 1e6)
    hindsight: int = _within(0, 0, 10**6)  # decisions
    rebate: float = _within(0.0, -1e3, 1e3)
    mid: str = _one_of("book", "book", "others")
    calm_relief: float = _within(0.0, 0, 1)


@dataclass(frozen=True)
class Glft:
    A: float = _positive(0.1507)
    kappa: float = _positive(2.335)
    sigma: float = _positive(0.30)
    as_horizon_seconds: float = _positive(100.0)


@dataclass(frozen=True)
class Belief:
    mean_length: float = _positive(60.0)
    nodes: int = _within(64, 2, 1024)
    width: float = _positive(0.5, 0.5)
    time_scales: tuple[float, ...] = _positive(())
    calm: float = _within(0.5, 1e-6, 1 - 1e-6)
    flow_length: float = _positive(2000.0, 1e9)


@dataclass(frozen=True)
class Agent:
    actions: tuple[str, ...] = ("six",)
    depth: int = _within(1, 0, 64)
    spread_scale: float = _positive(1.0)
    depth_scale: float = _positive(1.0)
    hidden: tuple[int, ...] = _within((64, 64), 1, 8192)
    leak: float = _within(0.1, 0, 1)
    atoms: int = _within(16, 2, 1024)
    support: tuple[float, ...] = _within((-3.0, 9.0), -1e6, 1e6)
    dueling: bool = True
    noisy: bool = True
    noise: float = _within(0.1, 0, 10)
    standardise: bool = True
    mirror: bool = False
    tail: float = _positive(1.0, 1)
    memory: int = _within(0, 0, 1024)


@dataclass(frozen=True)
class Training:
    envs: int = _within(0, 0, 2**20)  # 0 here, and in the next two, picks by backend
    batch: int = _within(0, 0, 2**20)
    replay: int = _within(0, 0, 2**27)
    episode_events: int = _within(5000, 1, MAX_EVENTS)
    episode_seconds: int = _within(300, 0, 86_400)  # on a tape; 0 for a day
    latency: str = ""  # on a tape, as a backtest's --latency
    held_out: float = _within(0.0, 0, 0.9)  # the share of a tape's episodes, from its end
    double: bool = True
    epsilon: float = _within(0.2, 0, 1)
    mean_weight: float = _within(1500.0, 0, 1e9)
    action_gap: float = _within(0.6, 0, 0.99)
    prioritised: bool = True
    priority_exponent: tuple[float, ...] = _within((0.6, 0.4), 0, 1)
    importance_exponent: tuple[float, ...] = _within((0.4, 1.0), 0, 1)
    priority_floor: float = _positive(1e-4)
    weight_decay: float = _within(0.01, 0, 1e3)
    max_gradient_norm: float = _positive(1.0)
    final_learning_fraction: float = _within(0.01, 0, 1)
    chunk_steps: int = _within(250, 1, 10**6)
    validations: int = _within(10, 1, 1000)
    validation_episodes: int = _within(256, 1, 10**6)
    keep: str = _one_of("best", "best", "last")
    averaged_share: float = _within(0.5, 0, 1)
    finalists: int = _within(2, 1, 1000)
    selection_error: float = _within(0.01, 0, 1)
    selection_rounds: int = _within(16, 1, 10**4)
    summary_length: int = _within(20, 1, 10**4)
    checkpoint_seconds: float = _within(60.0, 0, 1e6)
    learner: str = _one_of("rainbow", *LEARNERS)


@dataclass(frozen=True)
class Ppo:
    rollout: int = _within(50, 1, 10**4)
    epochs: int = _within(2, 1, 100)
    minibatches: int = _within(8, 1, 2**20)
    clip: float = _positive(0.2, 1)
    trace: float = _within(0.95, 0, 1)
    entropy: tuple[float, ...] = _within((0.03, 0.003), 0, 100)
    value_weight: float = _positive(0.15)
    rate_factor: float = _positive(3.0)


@dataclass(frozen=True)
class Stage:
    steps: int = _within(40_000, 1, 10**9)
    learning_rate: float = _positive(1.5e-3, math.inf)
    discount: float = _positive(0.999, 1)
    n_step: int = _within(3, 1, 64)
    target_period: int = _within(50, 1, 10**9)
    flows: tuple[str, ...] = ("regime:60",)
    features: tuple[str, ...] = _one_of(("book", "belief", "exposure"), *FEATURE_GROUPS)
    warm_start: bool = True
    relearn: bool = False
    anchor: float = _within(0.0, 0, 1e6)


@dataclass(frozen=True)
class Bandit:
    pool: int = _within(256, 2, 2**16)
    smoothing: float = _positive(0.05, 1)
    sharpness: tuple[float, ...] = _within((0.0, 1.5), 0, 100)
    uniform_share: tuple[float, ...] = _within((1.0, 0.2), 0, 1)
    ramp: float = _positive(0.25, 1)
    cap: float = _positive(0.05, 1)
    refresh_episodes: int = _within(500, 1, 10**9)
    refresh_share: float = _within(0.1, 0, 1)
    harder: float = _within(1.5, 1, 100)


@dataclass(frozen=True)
class Config:
    """All settings. Get one from `load_config`, which checks it."""

    market: Market = Market()
    regimes: Regimes = Regimes()
    maker: Maker = Maker()
    reward: Reward = Reward()
    glft: Glft = Glft()
    belief: Belief = Belief()
    agent: Agent = Agent()
    training: Training = Training()
    A: Stage = Stage(
        steps=20_000, learning_rate=3e-3, discount=0.97, flows=("stationary",), features=("book",)
    )
    B: Stage = Stage(relearn=True)
    C: Stage = Stage(steps=20_000, learning_rate=2.5e-4, n_step=4, flows=("random", "correlated"))
    bandit: Bandit = Bandit()
    signal: Signal = Signal()
    ppo: Ppo = Ppo()

    @property
    def lot(self) -> int:
        """The maker's lot in size steps, which the code calls shares."""
        size, step = self.maker.lot_size, self.market.size_step
        steps = round(size / step)
        if not math.isclose(steps, size / step, rel_tol=1e-12):
            raise InputError(f"maker.lot_size must be a multiple of the size step, {step:g}")
        if steps * self.maker.max_inventory > MAX_POSITION:
            largest = MAX_POSITION // self.maker.max_inventory * step
            raise InputError(
                f"with a size step of {step:g} and a cap of {self.maker.max_inventory} lots, "
                f"maker.lot_size can be at most {largest:.9g}"
            )
        return steps

    @property
    def tick_value(self) -> float:
        """The money that one tick makes on one size step, in a backtest."""
        return self.market.tick_size * self.market.size_step * self.market.multiplier

    def stage(self, name: str) -> Stage:
        if name not in STAGES:
            raise InputError(f"the stage must be A, B or C, not {name!r}")
        return {"A": self.A, "B": self.B, "C": self.C}[name]
