"""The decision clock, the reward and the belief, against an episode replayed in plain Python."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fifo_book import ASK, BID, CANCEL, LIMIT, MARKET, FifoBook

import rmm_jax as rmm
from rmm_jax.env import episode as env
from rmm_jax.support.draws import draw, uniform, words

pytestmark = pytest.mark.core
EVENTS, DISCOUNT, P = 1200, 0.98, 0.8
SETTINGS = {
    "market.market_rate": 0.5,
    "market.warmup_events": 100,
    "maker.max_inventory": 3,
    "reward.wall": 1,
    "reward.inventory_penalty": 0.01,
}


class PlainEpisode:
    """Absolute times in double precision, with the episode's own random numbers."""

    def __init__(self, key, config):
        self.config, self.book = (
            config,
            FifoBook(shared=config.market.cancellation == "shared", cap=3),
        )
        bits = [draw(words(key), kind, jnp.arange(-1, 2 * EVENTS)) for kind in range(3)]
        self.marks = [
            iter(zip(np.array(uniform(m[1:]), float), np.array(m[1:] & 1), strict=True))
            for m, _ in bits
        ]
        self.waits = [iter(-np.log(np.array(uniform(w), float))) for _, w in bits]
        self.left = np.array([next(waits) for waits in self.waits])
        self.time, self.events, self.signs = 0.0, -100, []
        while self.events < 0:
            self.event()
        self.time, self.mid = 0.0, self.book.mid()

    def rates(self):
        return np.array([3.0, 1.0, 0.02 * self.book.cancellable()])

    def wait(self, seconds):
        self.left, self.time = self.left - self.rates() * seconds, self.time + seconds

    def event(self):
        kind = np.argmin(self.left / self.rates())
        self.wait(np.min(self.left / self.rates()))
        self.left[kind] = next(self.waits[kind])
        pick, coin = next(self.marks[kind])
        buy = {LIMIT: coin, MARKET: pick < (P if self.events >= 0 else 0.5), CANCEL: None}[kind]
        self.trade = (2 * buy - 1) if kind == MARKET and self.events >= 0 else 0
        self.signs += [buy] * abs(self.trade)
        self.events += 1
        return self.book.event(kind, buy, pick)

    def step(self, offsets):
        maker, weights, book = self.config.maker, self.config.reward, self.book
        inside = book.best(ASK) - book.best(BID) > 1
        bids = [book.best(BID) - max(offset, -inside) for offset in offsets[0]]
        asks = [max(book.best(ASK) + max(offset, -inside), max(bids) + 1) for offset in offsets[1]]
        started, sent, reward, discount = self.time, False, 0.0, 1.0
        while True:
            to_arrival = started + maker.delay_seconds - self.time
            if not sent and to_arrival <= np.min(self.left / self.rates()):
                self.wait(to_arrival)
                book.quote_prices(bids, asks)
                sent = True
            before = book.inventory
            fill, price = self.event()
            over, held = self.time - started >= 1 or self.events == EVENTS, abs(book.inventory)
            earned = fill * (book.mid() - price) - maker.fee * abs(fill)
            earned += before * (
                weights.carry * (book.mid() - self.mid) + weights.impact * self.trade
            )
            earned -= maker.closing_cost * held * (self.events == EVENTS)
            if over or weights.penalty_clock == "event":
                earned -= 0.01 * (held**2 + max(held - 1, 0) ** 2)
            reward, discount, self.mid = reward + discount * earned, discount * DISCOUNT, book.mid()
            if over:
                return reward, discount


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"maker.fee": -0.2, "maker.closing_cost": 1.5, "reward.penalty_clock": "decision"},
        {"reward.carry": 0.5, "reward.impact": 0.25},
        {"market.cancellation": "shared", "maker.delay_seconds": 0.4},
        {"market.cancellation": "shared", "maker.delay_seconds": 0.4, "maker.orders": 3},
    ],
)
def test_an_episode_agrees_with_plain_python_decision_for_decision(settings):
    config, key = rmm.load_config("default", SETTINGS | settings), rmm.episode_key(3, 0)
    params = rmm.env_params(config, f"fixed:{P}", events=EVENTS, discount=DISCOUNT)
    plain, rng, held = PlainEpisode(key, config), np.random.default_rng(0), set()
    state = jax.jit(rmm.reset)(key, params)
    while plain.events < EVENTS:
        offsets = rng.integers(-1, 2, (2, config.maker.orders)).tolist()
        state, (view, reward, discount, truncated) = jax.device_get(step(state, offsets, params))
        assert (reward, discount) == pytest.approx(plain.step(offsets), abs=1e-4)
        assert (view.bid.best, view.ask.best) == (plain.book.best(BID), plain.book.best(ASK))
        assert (view.inventory, state.account.cash) == (plain.book.inventory, plain.book.cash)
        assert (state.events, truncated) == (plain.events, plain.events == EVENTS)
        held.add(int(view.inventory))
    assert min(held) == -3
    assert view.true_bias is None
    assert state.seconds == pytest.approx(plain.time, rel=1e-5)
    assert (view.bias, view.run_length) == pytest.approx(summaries(plain.signs)[0][-1], rel=1e-4)
    after, transition = step(state, offsets, params)
    assert (after.events, transition.reward, transition.truncated) == (EVENTS, 0, True)


@jax.jit
def step(state, offsets, params):
    return rmm.step(state, rmm.quotes_from_offsets(rmm.observe(state, params), *offsets), params)


def test_training_warms_up_to_the_same_book_as_reset():
    params = rmm.env_params(rmm.load_config("default", SETTINGS), f"fixed:{P}")
    key = rmm.episode_key(0, 0)
    state, advance = env.cold_start(key, params), jax.jit(env.advance)
    while not state.interval.over:
        state = advance(state, params)
    assert jax.tree.all(jax.tree.map(np.array_equal, state, jax.jit(rmm.reset)(key, params)))


def test_costs_come_out_of_pnl():
    free = rmm.load_config()
    charged = replace(free, maker=replace(free.maker, fee=0.25, closing_cost=2.0))
    a, b = (
        rmm.compare({"p": rmm.load_policy("at-best")}, c, episodes=50).runs["p"].result
        for c in (free, charged)
    )
    assert np.array_equal(a.pnl - b.pnl, 0.25 * a.fills + 2 * np.abs(a.inventory))


def summaries(buys):
    """float[signs, 2] from each form of the belief."""
    model = rmm.belief_model()

    def both(beliefs, buy):
        nodes, runs = (
            rmm.belief_step(beliefs[0], buy, model)[0],
            rmm.run_lengths_step(beliefs[1], buy, model.hazard),
        )
        return (nodes, runs), (rmm.belief_summary(nodes, model), rmm.run_lengths_summary(runs))

    start = (rmm.new_belief(model), rmm.new_run_lengths(len(buys)))
    return [np.transpose(form) for form in jax.lax.scan(both, start, jnp.array(buys))[1]]


def test_two_buys_by_hand():
    hazard = 1 - np.exp(-1 / 60)
    # After one buy the run has length one. The second continues it, or starts another.
    old, new = (1 - hazard) * 2 / 3, hazard / 2
    expected = (2 * (old * 3 / 4 + new * 2 / 3) / (old + new) - 1, (2 * old + new) / (old + new))
    for form in summaries([True, True]):
        assert form == pytest.approx(np.array([(1 / 3, 1), expected]), rel=1e-5)


@pytest.mark.parametrize("p", [[0.2, 0.7, 0.5, 0.8], [1.0] * 4])
def test_the_fast_belief_is_the_papers_recursion(p):
    nodes, runs = summaries(np.random.default_rng(0).random(800) < np.repeat(p, 200))
    assert np.abs(nodes[:, 0] - runs[:, 0]).max() < 1e-4
    assert np.abs(nodes[:, 1] / runs[:, 1] - 1).max() < 1e-3
