"""Orders that take, decisions on events, long delays, and the rule `fair`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import plain_tape as plain
import pytest
from plain_tape import ASK, BID, SECOND, TEN, Flow, PlainMaker, random_flow

import rmm_jax as rmm
from rmm_jax.env.episode import decide
from rmm_jax.maker.account import new_account, settle

MINUTE = {"start": "10:00", "end": "10:01", "episode_seconds": 20}


def scripted(params, count, view, key):
    offset, takes = params
    return count + 1, rmm.quotes_from_offsets(view, offset, offset, takes[count % len(takes)])


def taker(takes, offset=rmm.WITHDRAW):
    return rmm.Policy(scripted, (np.int32(offset), np.resize(np.int32(takes), 12)), 0, rmm.Sensor())


def drawn(draw, policy, folder, **terms):
    """1000 is bid for 60 shares, and 1004 asked for 150. The maker decides three times."""
    flow = Flow()
    for side, price, size in ((BID, 1000, 60), (BID, 998, 60), (ASK, 1004, 150), (ASK, 1006, 500)):
        flow.add(-1, side, price, size)
    draw(flow)
    flow.other(4, "cross")
    terms = {"maker.delay_seconds": 0.1, "maker.max_inventory": 3} | terms
    hours = {"start": "10:00", "end": "10:00:03", "episode_seconds": 3}
    return rmm.backtest(
        plain.write_lobster(flow, folder), [policy], rmm.load_config("default", terms), **hours
    )


@pytest.mark.parametrize(
    ("draw", "takes", "expected"),
    [
        (lambda f: None, [1, 1, 1], [(100, 1004), (50, 1004)]),  # the level does not refill
        (lambda f: None, [-1, 0, 0], [(-60, 1000)]),
        (lambda f: f.take(0.05, "cancel", 3), [1, 9, 1], [(300, 1006)]),  # too late; then the cap
        (lambda f: f.add(0.05, ASK, 1003, 30), [1, 0, 0], [(30, 1003)]),
        (  # another price flickers in front of what was taken
            lambda f: f.take(0.6, "cancel", f.add(0.5, ASK, 1003, 1)),
            [2, 1, 0],
            [(150, 1004)],
        ),
        (  # two prices are remembered at once
            lambda f: f.take(1.5, "cancel", f.add(0.5, ASK, 1003, 20)),
            [1, 1, 1],
            [(100, 1004), (20, 1003), (50, 1004)],
        ),
        (  # the level goes and comes back between two decisions
            lambda f: (f.take(0.5, "cancel", 3), f.add(0.6, ASK, 1004, 70)),
            [2, 1, 0],
            [(150, 1004), (70, 1004)],
        ),
        (  # it shrinks to 40, all of them taken, and then 25 are added
            lambda f: (f.take(0.5, "cancel", 3, 110), f.add(0.6, ASK, 1004, 25)),
            [1, 1, 0],
            [(100, 1004), (25, 1004)],
        ),
    ],
)
def test_a_drawn_take(draw, takes, expected, tmp_path):
    fills = drawn(draw, taker(takes), tmp_path).fills()
    assert [(n, round(100 * price)) for n, price in fills["shares", "price"].rows()] == expected
    assert fills["taken"].all() and all(time.endswith(".100000000") for time in fills["time"])


@pytest.mark.parametrize(("offered", "then_taken"), [(100, []), (130, [(30, True)])])
def test_shares_that_filled_a_resting_order_cannot_be_taken_too(offered, then_taken, tmp_path):
    """The maker bids 1002, and an offer arrives there. The tape goes on showing all of it."""
    result = drawn(lambda f: f.add(0.5, ASK, 1002, offered), taker([0, 1, 0], offset=-2), tmp_path)
    assert result.fills()["shares", "taken"].rows() == [(100, False), *then_taken]


@pytest.mark.parametrize(
    ("terms", "fees", "closing"),
    [
        ({"maker.fee": -0.2}, 0, -2),  # a take earns no rebate
        ({"maker.fee_bps": -10}, 0, -2),
        ({"maker.fee": 0.2, "maker.fee_bps": 10}, -1.204, -3.2),  # closing pays as a take does
        ({"maker.fee": 0.2, "maker.taker_fee": 0.5}, -0.5, -2.5),
        ({"maker.fee": 0.2, "maker.taker_fee_bps": 10}, -1.204, -3.2),
    ],
)
def test_a_takers_fees(terms, fees, closing, tmp_path):
    (row,) = drawn(lambda f: None, taker([1, 0, 0]), tmp_path, **terms).summary()["policies"]
    assert (row["spread"], row["fees"], row["closing"]) == pytest.approx((-2, fees, closing))
    assert row["shares_taken"] == 100


@pytest.mark.parametrize(
    ("takes", "close"), [([1, 1, -1], 500), ([1, -1, -1], 2000), ([1, -1, 0], 1250)]
)
def test_an_inverse_contract_by_hand(takes, close, tmp_path):
    """The prices are far apart, so that a linear value would be far off."""
    flow = Flow()
    for second, (bid, ask) in enumerate([(990, 1000), (1500, 1600), (700, 800), (500, 2000)]):
        for name in list(flow.orders):
            flow.take(second - 0.5, "cancel", name)
        flow.add(second - 0.5, BID, bid, 500)
        flow.add(second - 0.5, ASK, ask, 500)
    flow.other(4, "cross")
    terms = {"market.contract": "inverse", "market.multiplier": 10, "maker.fee_bps": 5}
    config = rmm.load_config(
        "default", terms | {"maker.delay_seconds": 0.1, "market.tick_size": 0.01}
    )
    hours = {"start": "10:00", "end": "10:00:03", "episode_seconds": 3}
    result = rmm.backtest(plain.write_lobster(flow, tmp_path), [taker(takes)], config, **hours)

    fills = [(10 * size, 100 * price) for size, price in result.fills()["shares", "price"].rows()]
    assert [size for size, _ in fills] == [1000 * lots for lots in takes if lots]
    worth = sum(size * (close - price) / price for size, price in fills)
    traded = sum(abs(size) for size, _ in fills)
    fees = 5e-4 * (traded + 1000 * abs(sum(takes)))
    (row,) = result.summary()["policies"]
    assert (row["total_pnl"], row["value_traded"]) == pytest.approx((worth - fees, traded))
    assert row["fees"] == pytest.approx(-5e-4 * traded)


@pytest.mark.parametrize("wake", ["timer", "touch"])
@pytest.mark.parametrize(("seed", "delay"), [(0, 0.1), (1, 0), (2, 1), (3, 2.3)])
@pytest.mark.core
def test_random_tapes_agree_with_plain_python(seed, delay, wake, tmp_path):
    flow, takes = random_flow(seed, 63, halts=seed == 3), [1, 0, -1, -2, 0, 3]
    terms = {"maker.delay_seconds": delay, "maker.max_inventory": 2, "maker.wake": wake}
    policies = {str(offset): taker(takes, offset) for offset in (-1, 0)}
    tape = plain.write_lobster(flow, tmp_path)
    result = rmm.backtest(tape, policies, rmm.load_config("default", terms), **MINUTE)
    for name, (episodes, fills, *_) in result.ledgers.items():
        rules = [[int(name)]] * 2, round(delay * SECOND), lambda k: takes[k % 6], wake == "touch"
        expected = [
            PlainMaker(flow.events, 5, 100, 2).run(TEN + k * SECOND, 20, *rules)
            for k in (0, 20, 40)
        ]
        ours = zip(np.rint(100 * episodes["pnl"]), episodes["shares_traded"], strict=True)
        assert list(ours) == [episode for episode in expected if episode is not None]
        assert 0 < fills["taken"].mean() < 1
        assert np.abs(fills["shares"]).sum() == episodes["shares_traded"].sum()


def test_a_take_in_the_santa_fe_book_is_a_market_order():
    config = rmm.load_config("default", {"market.warmup_events": 0, "maker.decision_seconds": 1e-9})
    params, sensor = rmm.env_params(config, reward=None), rmm.Sensor(exact=True)

    @rmm.jit
    def after(lots):
        state = decide(rmm.reset(0, params), rmm.Quotes(24, 25), params, jnp.bool_(True))
        state = decide(state, rmm.Quotes(20, 30, take=lots), params, jnp.bool_(True))
        return state.account, sensor.view({}, params.market, state.market, state.account.inventory)

    for lots, cash, bid, ask in ((2, -25, 24, 26), (-1, 24, 23, 25), (0, 0, 24, 25)):
        account, view = after(lots)  # each level holds one order
        assert (account.cash, account.taken, view.position) == (cash, bool(lots), np.sign(lots))
        assert view.book.bid_prices[:2].tolist() == [bid, bid - 1]
        assert (view.book.ask_prices[0], view.book.ask_sizes[0]) == (ask, 1)


@pytest.mark.parametrize(
    ("rule", "bids", "asks", "take"),
    [
        ("", [1000, 999], [1010, 1011], 0),
        (":half_spread=2,improve=1,step=2", [1001, 999], [1009, 1011], 0),
        (":half_spread=2,improve=9,imbalance=1", [1003, 1002], [1008, 1009], 0),
        (":half_spread=6,skew=2,take=1", [996, 995], [1010, 1011], 0),
        (":half_spread=6,alpha=4,take=2.9", [1000, 999], [1019, 1020], 1),
        (":half_spread=6,alpha=-4,take=3", [991, 990], [1010, 1011], 0),
    ],
)
def test_fair_by_hand(rule, bids, asks, take):
    config = rmm.load_config("default", {"signal.sources": "alpha=planted:1", "maker.orders": 2})
    policy = rmm.load_policy(f"fair{rule}", config)
    view = jax.tree.map(jnp.zeros_like, policy.sensor.shape(2))
    book = view.book._make(jnp.array([[1000], [300], [1010], [100]]))
    view = view._replace(book=book, position=1.5, signals={"alpha": 2.0})
    _, quotes = policy.act(policy.params, None, view, None)
    bid, ask = quotes
    assert (bid.tolist(), ask.tolist(), quotes.take) == (bids, asks, take)


def test_a_function_sees_the_clock_and_the_exact_book(tmp_path):
    def rule(view, key):
        now = (view.time_of_day == 36_001) & (view.time_left == 2) & (view.shares == -60)
        return (
            rmm.WITHDRAW,
            rmm.WITHDRAW,
            jnp.where(view.position == 0, -1, now * view.book.ask_sizes[1] // 500),
        )

    fills = drawn(lambda f: None, rmm.offset_policy(rule), tmp_path).fills()
    assert fills["shares"].to_list() == [-60, 100]
    with pytest.raises(rmm.InputError, match="a take that is NaN"):
        drawn(lambda f: None, rmm.offset_policy(lambda v, _: (0, 0, v.position / 0)), tmp_path)


def test_a_take_counts_from_its_own_time_and_no_sooner(tmp_path):
    result = drawn(lambda f: f.add(0.5, ASK, 1008, 1), taker([0, 0, 1]), tmp_path)
    (ledger,) = result.ledgers.values()
    held = ledger.path["inventory"][0] > 0
    assert held.tolist() == (ledger.path["time"][0] >= 36_002.1).tolist()
    assert result.summary()["policies"][0]["break_even_rebate"] is None  # a take earns no rebate
    # It is flat after the only event, and holds a lot at the end.
    assert ledger.episodes["mean_abs_inventory"].tolist() == [0.5]


@pytest.mark.parametrize("mark", [rmm.WITHDRAW, rmm.HOLD])
def test_an_offsets_mark_is_no_price(mark, tmp_path):
    policy = rmm.Policy(priced, np.int32(mark), sensor=rmm.Sensor())
    with pytest.raises(rmm.InputError, match="WITHDRAW or HOLD as a price"):
        drawn(lambda f: None, policy, tmp_path)


def priced(bid, memory, view, key):
    return memory, rmm.Quotes(bid, view.ask.best)


def test_time_quoted_ends_with_a_fill_and_not_with_the_next_arrival(tmp_path):
    def sweep(flow):
        flow.take(1.01, "execute", 1)
        flow.take(1.01, "execute", 2)

    result = drawn(sweep, taker([0], offset=0), tmp_path, **{"maker.delay_seconds": 0.9})
    assert result.fills().height == 1
    quoted = result.orders()["seconds"].sum() / 6
    assert result.episodes()["share_of_time_quoted"].to_list() == pytest.approx([quoted])


def test_small_fills_move_the_entry_price_of_a_dear_instrument():
    account = new_account(wide=True, with_entry_price=True)

    def buy(account, shares, price):
        record = SimpleNamespace(fill=shares, price=price, took=False, event=True, twice_mid=0)
        return settle(account, record, 1)

    account = buy(account, jnp.int32([1000]), jnp.int32([10_000_000]))
    more = jax.jit(lambda account: buy(account, jnp.int32([10]), jnp.int32([9_999_960])))
    for _ in range(100):
        account = more(account)
    assert account.entry_price == 9_999_980
