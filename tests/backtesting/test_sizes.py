"""Sizes, fractional takes, long ladders, and what a policy sees of itself and of others' trades."""

import jax
import jax.numpy as jnp
import numpy as np
import plain_levels as levels
import plain_tape as plain
import pytest
from plain_levels import PlainLevelMaker, feed_of
from plain_tape import ASK, BID, SECOND, TEN, Flow, PlainMaker, random_flow

import rmm_jax as rmm
from rmm_jax.markets.orders import orders_of

TERMS = {"maker.delay_seconds": 0.1, "maker.max_inventory": 4, "maker.orders": 3}
TERMS |= {"market.tick_size": 0.01, "maker.lot_size": 100}
MINUTE = {"start": "10:00", "end": "10:01", "episode_seconds": 20}
DECISIONS = 20


def follow(script, count, view, key):
    offsets, sizes, take = (table[count] for table in script)
    return count + 1, rmm.quotes_from_offsets(
        view, *offsets, take, bid_size=sizes[0], ask_size=sizes[1]
    )


def scripted(offsets, sizes, takes):
    """[decisions, side, order] twice, and [decisions]. Those of one shape share a program."""
    script = np.int32(offsets), np.float32(sizes), np.float32(takes)
    return rmm.Policy(follow, script, 0, rmm.Sensor())


def random_script(seed, orders):
    """Offsets last a few decisions, so that orders are kept while their sizes change."""
    rng = np.random.default_rng(seed)
    offsets = rng.integers(-1, 2 + orders // 4, (DECISIONS // 4, 2, orders)).repeat(4, axis=0)
    sizes = rng.choice([0, 0.004, 0.005, 0.3, 1, 1.005, 2.5], (DECISIONS, 2, orders))
    takes = rng.choice([0, 0, 0, 0.25, -0.115, 1.5, -2], DECISIONS)
    return offsets.tolist(), sizes.tolist(), takes.tolist()


def by_hand(maker, window, script):
    offsets, sizes, takes = (table.__getitem__ for table in script)
    start = TEN + window * DECISIONS * SECOND
    return maker.run(start, DECISIONS, offsets, SECOND // 10, takes, sizes=sizes)


def played(result):
    (ledger,) = result.ledgers.values()
    pnl, shares = ledger.episodes["pnl"], ledger.episodes["shares_traded"]
    assert np.abs(ledger.fills["shares"]).sum() == shares.sum() > 300
    assert (
        ledger.orders["filled"].sum()
        == np.abs(ledger.fills["shares"][~ledger.fills["taken"]]).sum()
    )
    assert 0 < ledger.fills["taken"].mean() < 1
    return list(zip(np.rint(100 * pnl), shares, strict=True))


def drawn(folder, offsets, sizes, hidden_sale, at=1000):
    """Only bids. 1000 is bid for 60 shares, and a hidden sale follows the decisions."""
    flow = Flow()
    first = flow.add(-1, BID, 1000, 60)
    flow.add(-1, BID, 990, 60)
    flow.add(-1, ASK, 1004, 60)
    later = flow.add(0.5, BID, 1000, 40)
    flow.take(2.2, "cancel", first)
    flow.take(2.3, "execute", later)  # this passes the orders of the first decision only
    flow.other(2.5, "hidden", at, hidden_sale)
    flow.other(4, "cross")
    tables = np.zeros((2, DECISIONS, 2, 3))
    tables[0, :3, 0], tables[1, :3, 0] = offsets, sizes
    config, hours = rmm.load_config("default", TERMS), MINUTE | {"end": "10:00:03"}
    policy = scripted(*tables, np.zeros(DECISIONS))
    hours["episode_seconds"] = 3
    result = rmm.backtest(plain.write_lobster(flow, folder), [policy], config, **hours)
    return result.fills()["shares"].to_list()


@pytest.mark.parametrize(
    ("sizes", "fills"),
    [
        ([[2.5, 0, 0]] * 3, [40, 210]),
        ([[2.5, 0, 0], [0.3, 0, 0], [2.5, 0, 0]], [30]),  # it shrinks in place, and never grows
        ([[0.1, 0, 0], [0.1, 1, 0], [0.1, 1, 0]], [10, 100]),  # a second order joins the back
        ([[0.1, 0, 0], [0, 0, 0], [0.1, 0, 0]], [10]),  # a size of 0 gives up the place
        ([[0.2, 0, 0], [0.2, 0.5, 0], [0.05, 0.4, 0]], [5, 40]),  # the first asked, the best placed
        ([[3, 3, 3]] * 3, [40, 260, 100]),  # the cap is 4 lots
    ],
)
def test_drawn_sizes(sizes, fills, tmp_path):
    assert drawn(tmp_path, 0, sizes, hidden_sale=999, at=989) == fills


def test_room_goes_to_the_most_aggressive_order(tmp_path):
    sizes = [[3, 0, 2.5], [0, 0, 0], [3, 0, 2.5]]
    assert drawn(tmp_path, [1, 0, -1], sizes, hidden_sale=999, at=989) == [40, 210, 150]


@pytest.mark.parametrize("orders", [3, 32])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.core
def test_random_scripts_agree_with_plain_python(seed, orders, tmp_path):
    flow, script = random_flow(seed, halts=seed % 2), random_script(seed, orders)
    cap = 4 if seed < 4 else 30
    config = rmm.load_config(
        "default", TERMS | {"maker.orders": orders, "maker.max_inventory": cap}
    )
    tape = plain.write_lobster(flow, tmp_path)
    expected = [by_hand(PlainMaker(flow.events, 5, 100, cap), k, script) for k in range(3)]
    result = rmm.backtest(tape, [scripted(*script)], config, **MINUTE)
    assert played(result) == [episode for episode in expected if episode is not None]


@pytest.mark.parametrize(("seed", "model"), [(0, "back"), (1, "even"), (2, "front")])
def test_random_scripts_on_price_levels(seed, model):
    feed, script = feed_of(random_flow(seed), 5), random_script(seed, 3)
    config = rmm.load_config("default", TERMS | {"market.queue": model})
    tables = [levels.wide_table(feed, 5), levels.trades_table(feed)]
    expected = [by_hand(PlainLevelMaker(feed, 5, 100, 4, model), k, script) for k in range(3)]
    assert played(rmm.backtest(tables, [scripted(*script)], config, **MINUTE)) == expected


def test_a_size_is_a_lot_by_another_name_and_neither_compiles(tmp_path):
    def ledger(size, lot, cap):
        config = rmm.load_config(
            "default", TERMS | {"maker.lot_size": lot, "maker.max_inventory": cap}
        )
        policy = scripted(np.zeros((DECISIONS, 2, 3)), np.full((DECISIONS, 2, 3), size), [0] * 20)
        params = rmm.read_recording(tape, config, **MINUTE).params()
        return rmm.backtest(tape, [policy], config, **MINUTE).fills(), jax.tree.structure(params)

    tape = plain.write_lobster(random_flow(2), tmp_path)
    (fills, program), (same_fills, same_program) = ledger(2.5, 100, 5), ledger(1, 250, 2)
    assert fills.equals(same_fills) and fills["shares"].abs().max() > 100
    assert program == same_program


class Tape(rmm.Observer):
    def start(self):
        return dict.fromkeys(("volume", "value", "bought", "filled", "taken", "last_trade"), 0.0)

    def after_event(self, seen, record):
        filled = jnp.abs(record.fill).sum()
        return {
            "volume": seen["volume"] + record.trade_size,
            "value": seen["value"] + record.trade_size * record.trade_price,
            "bought": seen["bought"] + record.trade_size * record.trade_side,
            "filled": seen["filled"] + filled,
            "taken": seen["taken"] + jnp.where(record.took, filled, 0),
            "last_trade": jnp.where(record.trade_size > 0, record.time, seen["last_trade"]),
        }

    def show(self, seen):
        return {"tape": seen}


@rmm.jit
def views_of(policy, params):
    params = params.for_policy(policy)

    def decision(state, count):
        view = rmm.observe(state, params)
        return rmm.step(state, policy.act(policy.params, count, view, None)[1], params)[0], view

    last, views = jax.lax.scan(decision, rmm.reset(0, params), jnp.arange(DECISIONS))
    return views, rmm.observe(last, params).tape


@pytest.mark.parametrize("seed", range(3))
def test_what_a_policy_sees_of_itself_and_an_observer_of_the_tape(seed, tmp_path):
    flow, script = random_flow(seed), random_script(seed, 3)
    config = rmm.load_config("default", TERMS | {"market.multiplier": 2})
    files, hours = (
        plain.write_lobster(flow, tmp_path),
        MINUTE | {"start": "10:00:20", "end": "10:00:40"},
    )
    policy = scripted(*script)
    watching = rmm.Policy(follow, policy.params, 0, rmm.Sensor(exact=True, observers=(Tape(),)))
    views, seen = jax.device_get(
        views_of(watching, rmm.read_recording(files, config, **hours).params())
    )

    maker = PlainMaker(flow.events, 5, 100, 4)
    _, shares = by_hand(maker, 1, script)
    assert views.pnl == pytest.approx([0.02 * now.worth for now in maker.seen], abs=1e-4)
    assert views.entry_price == pytest.approx([now.entry_price for now in maker.seen], abs=1e-3)
    for side, name in ((views.bid, "bids"), (views.ask, "asks")):
        expected = [(getattr(now, name) + [(0, 0)] * 3)[:3] for now in maker.seen]
        assert np.array_equal(np.dstack([side.price, np.rint(100 * side.size)]), expected)

    start = TEN + 20 * SECOND
    trades = [
        event
        for event in flow.events
        if event.kind in ("execute", "hidden") and start < event.time <= start + 20 * SECOND
    ]

    def buyer_began(trade):
        if trade.kind == "execute":
            return -trade.side
        if not all(trade.book.values()):
            return 0
        return np.sign(2 * trade.price - max(trade.book[BID]) - min(trade.book[ASK]))

    assert seen["volume"] == sum(trade.size for trade in trades)
    assert seen["value"] == pytest.approx(sum(trade.size * trade.price for trade in trades))
    assert seen["bought"] == sum(trade.size * buyer_began(trade) for trade in trades)
    assert seen["last_trade"] == pytest.approx((trades[-1].time - start) / SECOND)
    (row,) = rmm.backtest(files, [policy], config, **hours).summary()["policies"]
    assert (seen["filled"], seen["taken"]) == (shares, row["shares_taken"]) and seen["taken"] > 0


def test_a_function_may_return_quotes_and_closes_a_position_exactly(tmp_path):
    def flatten(view, key):
        size = jnp.where(view.time_left == 3, 3.84, 0)
        return rmm.Quotes(1000, 2000, bid_size=size, ask_size=0, take=-view.position)

    flow = Flow()
    flow.add(-1, BID, 1000, 500)
    flow.add(-1, ASK, 1004, 500)
    flow.other(0.5, "hidden", 1000, 999)
    flow.other(4, "cross")
    hours = {"start": "10:00", "end": "10:00:03", "episode_seconds": 3}
    result = rmm.backtest(
        plain.write_lobster(flow, tmp_path), [rmm.offset_policy(flatten)], **hours
    )
    assert result.fills()["shares", "taken"].rows() == [(384, False), (-384, True)]


def test_sizes_round_to_the_nearest_share_with_halves_up():
    def shares(lots, lot):
        orders, _ = orders_of(rmm.Quotes(1, 2, bid_size=lots, take=-lots), 1, lot, 100, 0)
        return orders.bid_size, orders.take

    halves = np.arange(1, 20_000, 2)
    sizes, takes = jax.jit(jax.vmap(shares, (0, None)))(np.float32(halves / 200), 100)
    assert np.array_equal(sizes, (halves + 1) // 2) and np.array_equal(takes, -sizes)
    assert shares(3.0, 2**22 + 1)[0] == 3 * (2**22 + 1) and shares(0.00499, 100)[0] == 0


def test_a_position_too_large_for_a_float_is_still_closed_exactly():
    held, lot = 123_456_789, 50_000_000
    quotes = rmm.Quotes(1, 2, take=-(jnp.float32(held) / lot))
    assert orders_of(quotes, 1, lot, 8, held)[0].take == -held


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"bid_sise": 1}, "no 'bid_sise'.*did you mean 'bid_size'"),
        ({"bid_size": -1}, "the bid_size -1"),
        ({"ask_size": float("nan")}, "the ask_size nan"),
        ({"ask_size": [1, 2]}, "ask_size must be one number"),
        ({"take": float("nan")}, "the take nan"),
    ],
)
def test_bad_quotes_are_refused_by_name(keywords, cause):
    policy = rmm.offset_policy(lambda view, key: rmm.Quotes(1, 2, **keywords))
    with pytest.raises(rmm.InputError, match=cause):
        rmm.backtest(__file__, [policy])  # which is no tape, and is never read


@pytest.mark.parametrize("size", [-0.5, np.nan])
def test_a_bad_size_that_is_computed_is_refused_too(size, tmp_path):
    with pytest.raises(rmm.InputError, match="bid_size or ask_size that is negative or NaN"):
        drawn(tmp_path, 0, [[1, 1, 1], [1, size, 1], [1, 1, 1]], hidden_sale=1)
