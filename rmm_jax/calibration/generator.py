"""Fitting the generator to a flow by maximum likelihood, and running it with no maker."""

import math
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from rmm_jax.calibration.moves import HEIGHT_SIGNS, Flow, signs_of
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
_SAMPLES = 1024  # how many opening books the model keeps, and how many newly shown levels
_VALUES = 16  # for each class of wait, distance or size; one is drawn once the class is
# The lowest value in each class.
_WAIT_LOWS = np.append([0, 1e-10], np.geomspace(1e-5, 30, 18))
_DISTANCE_LOWS = np.array([1, 2, 3, 4, 5, 6, 7, 9, 11, 14, 18, 24, 32, 48, 96])
_NEVER = -1e3  # the bias of a class that the tape does not have


def fit_model(flow: Flow, seed: int, progress: Progress) -> Model:
    """The network that draws the next event, trained on the events of `flow`."""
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
            model, events = data
            book, memory, move = jax.tree.map(lambda column: column[rows], events)
            situations = Situation(book, book.sizes, memory)
            of_each = jax.vmap(log_likelihood, (None, 0, 0))
            return -of_each(model._replace(weights=weights), situations, move).mean()

        def step(carry: Any, rows: Array) -> tuple[Any, Array]:
            weights, state = carry
            value, gradient = jax.value_and_grad(loss)(weights, rows)
            updates, state = optimiser.update(gradient, state, weights)
            return (optax.apply_updates(weights, updates), state), value

        return jax.lax.scan(step, carry, batches)

    weights, state = model.weights, optimiser.init(model.weights)
    data = jax.device_put((model, (flow.before, memories, flow.moves)))
    with progress("fitting", chunks * _CHUNK, "steps") as advance:
        for _ in range(chunks):
            batches = rng.integers(flow.events, size=(_CHUNK, _BATCH))
            (weights, state), losses = descend((weights, state), data, batches)
            advance(_CHUNK, f"{losses.mean():.3f} nats an event")
    return model._replace(weights=jax.device_get(weights))


def generate(market: Fitted, episodes: int, events: int, seed: int = 0) -> list[Flow]:
    """Run a fitted market with no maker, on episodes that training and evaluation never use."""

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
    """Random weights, and all that the model takes from the tape without training."""
    moves, levels = flow.moves, flow.before.sizes.shape[2]
    seen_inputs = np.asarray(compiler.jit(jax.vmap(inputs))(memories, flow.before))
    sizes, counts = np.unique(moves.size, return_counts=True)
    commonest_sizes = sizes[np.argsort(-counts)[:4]]
    has_distance = np.isin(moves.deed, (Deed.OPEN, Deed.HIDDEN))
    wait_bins, wait_bias = _bins(_WAIT_LOWS.astype(np.float32), moves.wait)
    distance_bins, distance_bias = _bins(
        _DISTANCE_LOWS.astype(np.int32), moves.distance[has_distance]
    )
    size_bins, size_bias = _bins(_size_lows(moves.size, commonest_sizes), moves.size)

    def random(*shape: int, scale: float) -> np.ndarray:
        return rng.normal(0, scale, shape).astype(np.float32)

    def head(bias: np.ndarray) -> Head:
        kernel = random(_WIDTH, len(bias), scale=0.01)
        trace = random(len(bias), _WIDTH, scale=0.3)
        return Head(kernel, bias.astype(np.float32), trace)

    input_count = seen_inputs.shape[1]
    weights = Weights(
        kernel=random(input_count, _WIDTH, scale=input_count**-0.5),
        last=random(actions(levels), _WIDTH, scale=0.3),
        details=random(DETAILS, _WIDTH, scale=0.3),
        wait=head(wait_bias),
        action=head(np.zeros(2 * actions(levels))),
        distance=head(distance_bias),
        size=head(np.append(0, size_bias)),
    )
    openings = rng.integers(flow.events // 20, flow.events, _SAMPLES)  # once the memory has filled
    return Model(
        weights,
        centre=seen_inputs.mean(axis=0, dtype=float).astype(np.float32),
        scale=1 / np.maximum(seen_inputs.std(axis=0, dtype=float), 0.1).astype(np.float32),
        low=seen_inputs.min(axis=0),
        high=seen_inputs.max(axis=0),
        waits=wait_bins,
        distances=distance_bins,
        sizes=size_bins,
        usual_size=commonest_sizes[0],
        market_orders=np.float32(np.count_nonzero(signs_of(flow)) / flow.seconds),
        widest=flow.before.spread.max(),
        largest=flow.before.sizes.max(),
        busiest=np.asarray(compiler.jit(jax.vmap(rush))(memories)).max(),
        revealed=_revealed(flow, rng),
        books=_centred(flow.rows(openings).before),
        memories=jax.tree.map(lambda column: column[openings], memories),
    )


def _centred(books: Book) -> Book:
    """Each book moved so that its mid is at zero, or half a tick above."""
    mids = (books.twice_mid // 2)[:, None, None]
    return Book(books.heights - mids * HEIGHT_SIGNS, books.sizes)


def _size_lows(sizes: np.ndarray, commonest: np.ndarray) -> np.ndarray:
    """Classes of order size: one for each of the commonest sizes, and the rest cut at quantiles."""
    quantiles = np.quantile(sizes, [0.02, 0.05, *np.arange(0.1, 1, 0.1), 0.97, 0.995])
    return np.unique(np.array([1, *commonest, *(commonest + 1), *quantiles], np.int32))


def _bins(lows: np.ndarray, seen: np.ndarray) -> tuple[Bins, np.ndarray]:
    """Sort the `seen` values into classes that begin at `lows`. Also gives each one's log share.

    A class is stood for by the means of its equal slices, which keeps its mean, tail and all.
    """
    ordered = np.sort(seen)
    classes = np.split(ordered, np.searchsorted(ordered, lows[1:]))
    values, log_shares = [], []
    for members, low in zip(classes, lows, strict=True):
        if len(members) == 0:
            values.append([low] * _VALUES)
            log_shares.append(_NEVER)
            continue
        log_shares.append(math.log(len(members) / len(seen)))
        if len(members) < _VALUES:
            members = np.repeat(members, _VALUES)
        values.append([part.mean(dtype=float) for part in np.array_split(members, _VALUES)])
    table = np.array(values) if lows.dtype.kind == "f" else np.rint(values)
    return Bins(lows, table.astype(lows.dtype)), np.array(log_shares)


def _revealed(flow: Flow, rng: np.random.Generator) -> np.ndarray:
    """int[samples, 2]: the gap in ticks to a level that comes into view, and its size."""
    gaps = flow.before.heights[:, :, -1] - flow.after.heights[:, :, -1]
    sizes = flow.after.sizes[:, :, -1]
    if np.any(gaps > 0):
        seen = np.stack([gaps[gaps > 0], sizes[gaps > 0]], axis=1)
    else:  # no level ever emptied, so take the deepest as it usually is
        books = flow.before
        gaps = books.heights[:, :, -2] - books.heights[:, :, -1]
        seen = np.stack([gaps.ravel(), books.sizes[:, :, -1].ravel()], axis=1)
    return np.asarray(seen[rng.integers(len(seen), size=_SAMPLES)], np.int32)
