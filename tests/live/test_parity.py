"""The quoter, fed message by message, wants what the backtest's policy wanted."""

import functools

import jax.numpy as jnp
import numpy as np
import parity
import plain_levels as levels
import polars as pl
import pytest
from plain_levels import Packet, Trade, changes, feed_of
from plain_tape import ASK, BID, MIDNIGHT, SECOND, TEN, best_first, random_flow

import rmm_jax as rmm
from examples import glft_online, grid, vwap

TERMS = {"maker.delay_seconds": 0.1, "maker.max_inventory": 2, "maker.lot_size": 100}
TERMS |= {"market.tick_size": 0.01, "market.size_step": 1, "maker.decision_seconds": 0.5}
INVERSE = {"market.contract": "inverse", "market.multiplier": 10.0, "maker.fee_bps": 2.0}
FAIR = "fair:half_spread=0.5,skew=0.5,imbalance=1,alpha=2,take=0.5"


def by_queue(view, key):
    """Any slip in the estimate of a queue, the flow or the clock moves a price."""
    ahead = view.bid.ahead + view.ask.ahead + view.time_left.astype(jnp.int32)
    return ahead % 3 // 2, (view.recent.orders[1] + view.recent.travel[1]).astype(
        jnp.int32
    ) % 4 // 3


def messages_of(feed, depth):
    for message, own in changes(feed):
        time = MIDNIGHT + message.time
        if isinstance(message, Trade):
            side = {BID: "sell", ASK: "buy", 0: None}[message.side]
            yield time, "on_trade", (time, message.price / 100, message.size, side)
        elif depth < 99 or message is next(m for m in feed if isinstance(m, Packet)):
            book = ([(p / 100, q) for p, q in best_first(message, s)] for s in (BID, ASK))
            yield time, "on_book", (time, *book)
        else:
            diff = ([(p / 100, q) for s, p, q in own if s == side] for side in (BID, ASK))
            yield time, "on_diff", (time, *diff)


def compared(policy, feed, depth, folder, settings=(), seconds=60, signal=None):
    book = levels.wide_table(feed, depth) if depth < 99 else levels.incremental_table(feed)
    recording = rmm.read_recording(
        [book, levels.trades_table(feed)],
        rmm.load_config("default", TERMS | dict(settings)),
        start="10:00",
        end=f"10:{seconds // 60:02}:{seconds % 60:02}",
        episode_seconds=seconds,
        signals=None if signal is None else {"alpha": signal},
    )
    messages = list(messages_of(feed, depth))
    for time, value in () if signal is None else signal.rows():
        messages.append((time, "on_signal", (time, "alpha", value)))
    messages.sort(key=lambda message: message[0])
    rmm.export_policy(policy, folder, recording.config)
    return parity.decisions(recording, policy, folder, messages, MIDNIGHT)


@functools.cache
def random_feed(seed, depth):
    return feed_of(random_flow(seed), depth, every=1 + seed, sided=seed != 1)


def test_a_drawn_queue(tmp_path):
    """Of 100 cancelled half stood ahead, and the sale of 210 then fills 60."""
    sizes = {-5: 200, 2: 400, 3: 300, 25: 300}
    feed = [
        Packet(TEN + t * SECOND // 10, {BID: {1000: q}, ASK: {1004: 50}}) for t, q in sizes.items()
    ]
    feed.insert(3, Trade(TEN + 7 * SECOND // 10, BID, 1000, 210))
    policy = rmm.offset_policy(lambda view, key: (0, view.bid.ahead + view.shares))
    pairs, fills = compared(policy, feed, 1, tmp_path, seconds=2)
    assert fills == 1 and all(theirs == ours for theirs, ours in pairs)
    assert [ours.asks for _, ours in pairs] == [[1004], [1006], [1064], [1064]]


@pytest.mark.parametrize(
    ("seed", "depth", "queue"), [(0, 5, "even"), (1, 5, "front"), (2, 99, "back")]
)
def test_a_rule_on_the_queue_and_the_flow(seed, depth, queue, tmp_path):
    policy = rmm.offset_policy(by_queue, rmm.Sensor(recent=True, clock=True, exact=True))
    pairs, fills = compared(
        policy, random_feed(seed, depth), depth, tmp_path, {"market.queue": queue}
    )
    assert fills > 5 and len(pairs) > 100
    assert all(theirs == ours for theirs, ours in pairs)


@pytest.mark.core
def test_fair_with_a_late_signal_and_takes(tmp_path):
    random = np.random.default_rng(0)
    times = MIDNIGHT + TEN + np.cumsum(random.integers(SECOND // 10, 2 * SECOND, 60))
    values = np.where(random.random(60) < 0.1, np.nan, random.normal(size=60))
    signal = pl.DataFrame({"time": times, "alpha": values})
    settings = {"signal.lag_seconds": 0.3, "signal.max_age_seconds": 1.5, "maker.wake": "touch"}
    pairs, fills = compared(FAIR, random_feed(0, 5), 5, tmp_path, settings, signal=signal)
    assert fills > 5 and {theirs.take for theirs, _ in pairs} == {-100, 0, 100}
    assert all(theirs == ours for theirs, ours in pairs)


@pytest.mark.parametrize(
    ("name", "orders"), [("C", 1), pytest.param("ladder", 3, marks=pytest.mark.slow)]
)
def test_shipped_networks(name, orders, tmp_path):
    settings = {"maker.orders": orders, "maker.max_inventory": 8, "maker.decision_seconds": 0.1}
    pairs, fills = compared(name, random_feed(2, 99), 99, tmp_path, settings)
    assert fills > 0 and len(pairs) > 500
    assert np.mean([theirs == ours for theirs, ours in pairs]) >= 0.999


class Digest(rmm.Observer):
    """Sums of every field of a record, in whole numbers."""

    def start(self):
        return jnp.zeros(8, jnp.int32)

    def after_event(self, sums, record):
        traded, bought = record.trade_size > 0, record.fill.sum()
        return sums + jnp.stack(
            [
                record.trade_side * record.trade_size,
                (2 * record.trade_price).astype(int),
                jnp.where(traded, record.time * 8, 0).astype(int),
                jnp.where(traded, record.twice_mid + 3 * record.exit_spread, 0),
                jnp.abs(record.twice_move) + 5 * record.trade,
                jnp.sum(record.fill * record.price),
                jnp.where(record.took, bought, 0),
                0,
            ]
        )

    def after_trade(self, sums, sign):
        return sums + jnp.where(jnp.arange(8) == 7, sign * (sums[0] % 3), 0)

    def show(self, sums):
        return {"digest": sums}


def by_account_and_records(view, key):
    """The first two orders trade. The sizes of the others spell out all that the policy sees."""
    bid, ask = view.book.bid_prices[0], view.book.ask_prices[0]
    its_orders = [
        jnp.sum(x.price * jnp.round(100 * x.size).astype(int)) for x in (view.bid, view.ask)
    ]
    # The irrational offsets keep a float's last digit from deciding.
    money = [jnp.floor(x + 0.318).astype(int) for x in (view.pnl * 10, view.entry_price * 10)]
    told = jnp.stack([*view.digest, *its_orders, *money]) % 97 + 1
    sizes = jnp.concatenate([jnp.array([0.37, 1.25]), told / 100])
    behind = np.array([0, 0, *range(40, 40 + len(told))])
    turn = view.time_left.astype(int) % 5
    take = jnp.select([turn == 0, turn == 2], [-view.position, 0.3], 0)
    return rmm.Quotes(bid - behind, ask + behind, bid_size=sizes, ask_size=sizes[::-1], take=take)


@pytest.mark.parametrize(
    ("seed", "depth", "terms"),
    [
        (1, 5, {"maker.fee": -0.2, "maker.fee_bps": 1.0, "maker.taker_fee_bps": 3.0}),
        pytest.param(2, 99, INVERSE, marks=pytest.mark.slow),
    ],
)
def test_sizes_fractional_takes_the_account_and_every_record(seed, depth, terms, tmp_path):
    sensor = rmm.Sensor(clock=True, exact=True, observers=(Digest(),))
    policy = rmm.offset_policy(by_account_and_records, sensor)
    settings = terms | {"maker.orders": 14, "maker.max_inventory": 8}
    pairs, fills = compared(policy, random_feed(seed, depth), depth, tmp_path, settings)
    assert fills > 5 and len({theirs.take for theirs, _ in pairs}) > 4
    assert [ours for _, ours in pairs] == [theirs for theirs, _ in pairs]


@pytest.mark.parametrize(
    ("policy", "orders"),
    [
        (vwap.policy, 1),
        pytest.param(glft_online.policy, 1, marks=pytest.mark.slow),
        pytest.param(rmm.offset_policy(grid.grid), 32, marks=pytest.mark.slow),
    ],
    ids=["vwap", "glft", "grid"],
)
def test_the_examples(policy, orders, tmp_path):
    pairs, fills = compared(policy, random_feed(0, 5), 5, tmp_path, {"maker.orders": orders})
    assert fills > 0 and len({str(theirs) for theirs, _ in pairs}) > 5
    assert [ours for _, ours in pairs] == [theirs for theirs, _ in pairs]
