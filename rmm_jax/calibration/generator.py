"""Fitting the generator to a flow by maximum likelihood, and running it with no maker."""

import math
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from rmm_jax.calibration.moves import Flow, signs_of
from rmm_jax.markets.fitted.book import Book, Deed, actions
from rmm_jax.markets.fitted.market import Fitted, State
from rmm_jax.markets.fitted.memory import Memory, inputs, new_memory, remember, rush
from rmm_jax.markets.fitted.model import (
    DETAILS,
    Bins,
    Head,
    Model,
    Situation,
    Weights,
    log_likelihood,
)
from rmm_jax.markets.regimes import scenario_of
from rmm_jax.support import compiler
from rmm_jax.support.draws import Purpose, episode_key, words
from rmm_jax.support.progress import Progress

_WIDTH, _BATCH, _PASSES, _CHUNK = 64, 512, 40, 250
_FEWEST_STEPS, _MOST_STEPS = 1000, 20_000
_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 0.1
_SAMPLES = 1024  # of opening moments, and of levels that come into view
_VALUES = 16  # that a class can be drawn as
_WAIT_LOWS = np.append([0, 1e-10], np.geomspace(1e-5, 30, 18))
_DISTANCE_LOWS = np.array([1, 2, 3, 4, 5, 6, 7, 9, 11, 14, 18, 24, 32, 48, 96])
_NEVER = -1e3  # the bias of a class that the tape does not have


def fit_model(flow: Flow, seed: int, progress: Progress) -> Model:
    memories = jax.device_get(compiler.jit(_memories)(flow))
    rng = np.random.default_rng(seed)
    model = _untrained(flow, memories, rng)
    steps = np.clip(_PASSES * flow.events // _BATCH, _FEWEST_STEPS, _MOST_STEPS)
    chunks = math.ceil(steps / _CHUNK)
    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, 100, chunks * _CHUNK)
    matrices = jax.tree.map(lambda leaf: leaf.ndim > 1, model.weights)
    optimiser = optax.adamw(schedule, weight_decay=_WEIGHT_DECAY, mask=matrices)

    @compiler.jit
    def descend(carry: Any, data: Any, batches: Array) -> Any:
        def loss(weights: Weights, rows: Array) -> Array:
            model, *columns = data
            book, memory, move = jax.tree.map(lambda column: column[rows], columns)
            each = jax.vmap(log_likelihood, (None, 0, 0))
            return -each(
                model._replace(weights=weights), Situation(book, book.sizes, memory), move
            ).mean()

        def step(carry: Any, rows: Array) -> tuple[Any, Array]:
            value, gradient = jax.value_and_grad(loss)(carry[0], rows)
            updates, state = optimiser.update(gradient, carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), value

        return jax.lax.scan(step, carry, batches)

    carry = (model.weights, optimiser.init(model.weights))
    data = jax.device_put((model, flow.before, memories, flow.moves))
    with progress("fitting", chunks * _CHUNK, "steps") as advance:
        for _ in range(chunks):
            carry, losses = descend(carry, data, rng.integers(flow.events, size=(_CHUNK, _BATCH)))
            advance(_CHUNK, f"{losses.mean():.3f} nats an event")
    return model._replace(weights=jax.device_get(carry[0]))


def generate(market: Fitted, episodes: int, events: int, seed: int = 0) -> list[Flow]:
    """On calibration's own keys."""

    def episode(market: Fitted, index: Array) -> Flow:
        key = words(episode_key(seed, index, Purpose.CALIBRATION))

        def event(state: State, _: None) -> tuple[State, Flow]:
            after, move, _fills, trades = market.next_event(state, key)
            return market.end_block(after, trades), Flow(move, state.book, after.book)

        start = market.start(key, scenario_of(key, market.families))
        return jax.lax.scan(event, start, length=events)[1]

    flows = jax.device_get(compiler.jit(jax.vmap(episode, (None, 0)))(market, np.arange(episodes)))
    return [flows.rows(index) for index in range(episodes)]


def _memories(flow: Flow) -> Memory:
    """The memory that each move met."""

    def move(memory: Memory, row: Flow) -> tuple[Memory, Memory]:
        return remember(memory, *row), memory

    return jax.lax.scan(move, new_memory(flow.before.sizes.shape[2]), flow)[1]


def _untrained(flow: Flow, memories: Memory, rng: np.random.Generator) -> Model:
    moves, levels = flow.moves, flow.before.sizes.shape[2]
    x = np.asarray(compiler.jit(jax.vmap(inputs))(memories, flow.before))
    sizes, counts = np.unique(moves.size, return_counts=True)
    commonest = sizes[np.argsort(-counts)[:4]]
    size_lows = [
        1,
        *commonest,
        *(commonest + 1),
        *np.quantile(moves.size, [0.02, 0.05, *np.arange(0.1, 1, 0.1), 0.97, 0.995]),
    ]
    placed = np.isin(moves.deed, (Deed.OPEN, Deed.HIDDEN))
    (waits, wait_bias), (distances, distance_bias), (size_bins, size_bias) = (
        _bins(_WAIT_LOWS.astype(np.float32), moves.wait),
        _bins(_DISTANCE_LOWS.astype(np.int32), moves.distance[placed]),
        _bins(np.unique(np.array(size_lows, np.int32)), moves.size),
    )

    def random(*shape: int, scale: float) -> np.ndarray:
        return rng.normal(0, scale, shape).astype(np.float32)

    def head(bias: np.ndarray) -> Head:
        kernel, trace = random(_WIDTH, len(bias), scale=0.01), random(len(bias), _WIDTH, scale=0.3)
        return Head(kernel, bias.astype(np.float32), trace)

    weights = Weights(
        kernel=random(x.shape[1], _WIDTH, scale=x.shape[1] ** -0.5),
        last=random(actions(levels), _WIDTH, scale=0.3),
        details=random(DETAILS, _WIDTH, scale=0.3),
        wait=head(wait_bias),
        action=head(np.zeros(2 * actions(levels))),
        distance=head(distance_bias),
        size=head(np.append(0, size_bias)),
    )
    openings = rng.integers(flow.events // 20, flow.events, _SAMPLES)  # once the memory has filled
    book = flow.rows(openings).before
    centred = book.heights - (book.twice_mid // 2)[:, None, None] * np.array([[1], [-1]], np.int32)
    return Model(
        weights,
        centre=x.mean(axis=0, dtype=float).astype(np.float32),
        scale=1 / np.maximum(x.std(axis=0, dtype=float), 0.1).astype(np.float32),
        low=x.min(axis=0),
        high=x.max(axis=0),
        waits=waits,
        distances=distances,
        sizes=size_bins,
        usual_size=commonest[0],
        market_orders=np.float32(np.count_nonzero(signs_of(flow)) / flow.seconds),
        widest=flow.before.spread.max(),
        largest=flow.before.sizes.max(),
        busiest=np.asarray(compiler.jit(jax.vmap(rush))(memories)).max(),
        revealed=_revealed(flow, rng),
        books=Book(centred, book.sizes),
        memories=jax.tree.map(lambda column: column[openings], memories),
    )


def _bins(lows: np.ndarray, seen: np.ndarray) -> tuple[Bins, np.ndarray]:
    """The classes, and the log of each one's share. Their values keep its mean, tail and all."""
    values, shares = [], []
    for own, low in zip(
        np.split(np.sort(seen), np.searchsorted(np.sort(seen), lows[1:])), lows, strict=True
    ):
        parts = np.array_split(np.repeat(own, _VALUES) if len(own) < _VALUES else own, _VALUES)
        values.append([part.mean(dtype=float) if len(part) else low for part in parts])
        shares.append(math.log(len(own) / len(seen)) if len(own) else _NEVER)
    table = np.array(values) if lows.dtype.kind == "f" else np.rint(values)
    return Bins(lows, table.astype(lows.dtype)), np.array(shares)


def _revealed(flow: Flow, rng: np.random.Generator) -> np.ndarray:
    gaps = flow.before.heights[:, :, -1] - flow.after.heights[:, :, -1]
    seen = np.stack([gaps[gaps > 0], flow.after.sizes[:, :, -1][gaps > 0]], axis=1)
    if not len(seen):  # no level ever emptied, so take the deepest as it usually is
        heights, sizes = (x.reshape(-1, x.shape[2]) for x in flow.before)
        seen = np.stack([heights[:, -2] - heights[:, -1], sizes[:, -1]], axis=1)
    return np.asarray(seen[rng.integers(len(seen), size=_SAMPLES)], np.int32)
