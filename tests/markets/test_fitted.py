"""The fitted market: its book, its law, the maker in it, and the command that makes one."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import plain_tape as plain
import pytest
from conftest import CENTS, DATA, ROOT

import rmm_jax as rmm
from rmm_jax.calibration.generator import generate
from rmm_jax.calibration.moves import flow_of, joined, signs_of
from rmm_jax.data.days import read_days
from rmm_jax.data.tape import ASK, BID
from rmm_jax.markets.build import fitted_market
from rmm_jax.markets.fitted import market as rules
from rmm_jax.markets.fitted.book import Book, Deed, Move, after_move
from rmm_jax.markets.queue import Order, empty_ladder

TAPE, STORED = ROOT / "examples" / "tape", DATA / "v2" / "stock.toml"
# Bids of 100, 200 and 300 shares at 10, 8 and 7, and asks of 400, 500 and 600 at 14, 15 and 18.
BOOK = Book(np.array([[10, 8, 7], [-14, -15, -18]]), np.array([[100, 200, 300], [400, 500, 600]]))


def move(side, deed, level, size, distance=1):
    return Move(*map(jnp.asarray, (1.0, side, int(deed), level, distance, size)))


@pytest.mark.parametrize(
    ("event", "levels"),
    [
        (move(BID, Deed.JOIN, 1, 50), {10: 100, 8: 250, 7: 300}),
        (move(BID, Deed.OPEN, 0, 50, distance=2), {12: 50, 10: 100, 8: 200}),
        (move(ASK, Deed.OPEN, 2, 50), {14: 400, 15: 500, 17: 50}),
        (move(ASK, Deed.CANCEL, 1, 500), {14: 400, 18: 600, 22: 9}),
        (move(BID, Deed.EXECUTE, 0, 30), {10: 70, 8: 200, 7: 300}),
        (move(BID, Deed.EXECUTE, 0, 100), {8: 200, 7: 300, 3: 9}),
        (move(ASK, Deed.HIDDEN, 0, 400), {14: 400, 15: 500, 18: 600}),
    ],
)
def test_a_move_on_a_drawn_book(event, levels):
    after, side = after_move(BOOK, event, 4, 9), int(event.side)
    assert list(zip(abs(after.heights[side]), after.sizes[side], strict=True)) == [*levels.items()]
    assert all(np.array_equal(a[1 - side], b[1 - side]) for a, b in zip(after, BOOK, strict=True))


@pytest.mark.parametrize(
    ("price", "ahead", "event", "fill", "then_ahead"),
    [
        (10, 60, move(BID, Deed.EXECUTE, 0, 50), 0, 10),
        (10, 60, move(BID, Deed.EXECUTE, 0, 90), 30, 0),
        (11, 0, move(BID, Deed.EXECUTE, 0, 70), 70, 0),
        (10, 60, move(ASK, Deed.EXECUTE, 0, 90), 0, 60),
        (10, 60, move(BID, Deed.CANCEL, 0, 50), 0, 10),  # only 40 are behind
        (10, 40, move(BID, Deed.CANCEL, 0, 50), 0, 40),
        (12, 0, move(ASK, Deed.OPEN, 0, 20, distance=2), 20, 0),
        (12, 0, move(ASK, Deed.OPEN, 0, 20, distance=1), 0, 0),
        (11, 0, move(BID, Deed.HIDDEN, 0, 20, distance=2), 20, 0),
        (10, 0, move(BID, Deed.HIDDEN, 0, 20, distance=2), 0, 0),
    ],
)
def test_the_makers_bid_in_a_drawn_book(price, ahead, event, fill, then_ahead):
    bid = Order(*map(jnp.int32, (price, 100, ahead, 0)))
    (bid, _), fills = rules._filled((bid, empty_ladder(1)), BOOK, event, jnp.uint32(2**31), True)
    assert (fills, bid.left, bid.ahead) == ([fill, 0], 100 - fill, then_ahead)


def replays(flow):
    """Whether each move, made on the book before it, gives the book after it."""
    rows, side = np.arange(flow.events), flow.moves.side
    gap = flow.before.heights[rows, side, -1] - flow.after.heights[rows, side, -1]
    made = jax.jit(jax.vmap(after_move))(
        flow.before, flow.moves, gap, flow.after.sizes[rows, side, -1]
    )
    return all(np.array_equal(ours, theirs) for ours, theirs in zip(made, flow.after, strict=True))


def test_the_moves_of_a_tape_rebuild_its_book_from_either_vendor(tmp_path):
    events = plain.random_flow(5)
    files = (
        plain.write_lobster(events, tmp_path),
        plain.write_mbo(plain.mbo_records(events), tmp_path / "mbo.csv"),
    )
    for path in files:
        flow = flow_of(next(read_days(path, CENTS)), 0, 2 * 86_400, 2)
        assert replays(flow) and set(flow.moves.deed) == set(Deed)


@pytest.fixture(scope="module")
def config():
    """A model of format version 1, fitted to the example tape."""
    return rmm.load_config(STORED)


@pytest.mark.core
def test_a_long_run_stays_a_book_like_the_tapes(config):
    runs = generate(fitted_market(config), 8, 20_000)
    tape = flow_of(next(read_days(TAPE, CENTS)), 0, 86_400, 3)
    for run in runs:
        assert (run.after.sizes > 0).all() and (run.after.spread > 0).all()
        assert (np.diff(run.after.heights) < 0).all() and replays(run)
    for part in (slice(0, 5000), slice(-5000, None)):
        flow = joined([run.rows(part) for run in runs])
        assert flow.mean_spread == pytest.approx(tape.mean_spread, rel=0.3)
        assert flow.events / flow.seconds == pytest.approx(tape.events / tape.seconds, rel=0.2)
        assert abs(flow.moves.side.mean() - 0.5) < 0.03


def test_a_flow_tilts_the_signs(config):
    def buys(flow):
        signs = signs_of(joined(generate(fitted_market(config, [flow]), 8, 20_000)))
        return np.mean(signs[signs != 0] > 0)

    assert (
        buys("fixed:1") == 1
        and 0.65 < buys("fixed:0.7") < 0.85
        and 0.45 < buys("stationary") < 0.55
    )


def test_the_generator_reacts_to_the_maker_unless_told_not_to(config):
    def mids(reacts):
        own = rmm.load_config(STORED, {"market.reacts": reacts})
        runs = rmm.compare(["at-best", "never-trade"], own, episodes=16, events=500).runs
        assert runs["at-best"].result.fills.sum() > 0
        return [run.result.mid.tolist() for run in runs.values()]

    (quoted, alone), shadows = mids(True), mids(False)
    assert quoted != alone == shadows[0] == shadows[1]


def test_a_markout_fades_and_a_rebate_is_no_profit(tmp_path):
    terms = {"reward.carry": 1, "reward.inventory_penalty": 0, "market.market_rate": 1}
    terms |= {"reward.markout": 2, "reward.rebate": 0.5, "maker.max_inventory": 3}

    def drift(moment, weights):
        return moment.drift

    params = rmm.env_params(rmm.load_config("default", terms), discount=1, reward=drift)

    def decision(state, _):
        state, _ = rmm.step(
            state, rmm.quotes_from_offsets(rmm.observe(state, params), 0, 0), params
        )
        return state, (state.account.inventory, state.marked)

    end, (held, marked) = rmm.jit(lambda: jax.lax.scan(decision, rmm.reset(0, params), length=60))()
    expected = np.convolve(np.diff(held, prepend=0), np.exp(-np.arange(60) / 2))[:60]
    assert np.allclose(marked, expected, atol=1e-5) and np.ptp(held) > 1
    assert end.penalties == -0.5 * end.account.fills


def test_recent_flow_is_the_same_in_blocks_of_any_size():
    params = rmm.env_params(rmm.load_config("default", {"market.market_rate": 1}))

    def views(params):
        def decision(state, _):
            state, seen = rmm.step(
                state,
                rmm.quotes_from_offsets(rmm.observe(state, params), rmm.WITHDRAW, rmm.WITHDRAW),
                params,
            )
            return state, (seen.view.recent, seen.view.bid.best + seen.view.ask.best)

        return rmm.jit(lambda: jax.lax.scan(decision, rmm.reset(0, params), length=40)[1])()

    (recent, twice_mid), (again, _) = views(params), views(replace(params, slots=3))
    assert np.array_equal(recent, again) and recent.orders[-1, 2] > 10
    faded = recent.rise[:-1, 1] * math.exp(-1 / 4)
    assert np.allclose(recent.rise[1:, 1] - faded, np.diff(twice_mid) / 2, atol=1e-5)
