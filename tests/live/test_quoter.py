"""The quoter's guards, on a drawn book."""

import copy
import json
import math
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from conftest import DATA

import rmm_jax as rmm
from rmm_jax.live import Cancel, Guards, Place, Quoter, Take

SECOND, NAN = 10**9, math.nan
BOOK = [(99.9, 3.0), (99.8, 5.0)], [(100.1, 1.0), (100.2, 5.0)]
UNITS = {"tick_size": 0.1, "lot_size": 0.5}
# Version 1 of fair:half_spread=1,alpha=1,take=1,step=1,improve=9, with two orders and a cap of 2.
FAIR = DATA / "v3" / "export"
# Version 2, with two orders, a cap of 2 and a fee of 0.1 ticks. At each best price it quotes a lot
# less 0.4 alpha, and a tick behind it 0.4 lots, and 0.2 for each trade since the last decision.
# It takes its whole position
# if the mid is 5 ticks worse than its entry price, or if it has lost 10.
SIZED = DATA / "v4" / "export"


@pytest.fixture(scope="module")
def believer(tmp_path_factory):
    def lean(view, key):
        ticks = (10 * view.bias).astype(int)
        return -ticks, ticks + view.bid.ahead + 0 / (view.book.bid_sizes[0] - 7)  # NaN at 7

    return rmm.export_policy(rmm.offset_policy(lean), tmp_path_factory.mktemp("believer"))


def started(folder=FAIR, **options):
    quoter = Quoter(folder, **UNITS | options)
    quoter.on_book(0, *BOOK)
    placed = quoter.decide(0)
    for order in placed:
        quoter.on_accepted(order.id)
    return quoter, placed


def test_what_is_wanted_is_one_object_until_the_next_decision():
    quoter, _ = started()
    first = quoter.wanted
    quoter.decide(SECOND // 2)
    assert quoter.wanted is first
    quoter.decide(SECOND)
    assert (first.time, quoter.wanted.time) == (0, SECOND)


def test_it_quotes_keeps_its_place_and_waits_for_room():
    quoter, placed = started()
    prices = [("buy", 99.9), ("buy", 99.8), ("sell", 100.1), ("sell", 100.2)]
    assert placed == [Place(k + 1, *own, 0.5) for k, own in enumerate(prices)]
    assert quoter.decide(SECOND) == [] and quoter.next_decision == 2 * SECOND
    quoter.on_diff(SECOND, bids=[(99.9, 0)], asks=[(100.0, 1)])
    assert quoter.decide(2 * SECOND) == [Cancel(1), Cancel(4)]  # the new ones would pass the cap
    quoter.on_cancelled(1, filled=0.2)
    assert quoter.decide(2 * SECOND + 1) == []  # the fill itself has yet to be reported
    for _ in range(2):
        quoter.on_fill(1, "a", 0.2)
    assert quoter.position == 0.2
    assert quoter.decide(2 * SECOND + 2) == [Place(5, "buy", 99.7, 0.3)]
    assert Cancel(4) in quoter.decide(4 * SECOND)  # unanswered, so sent again


def test_a_take_waits_for_the_orders_in_its_way():
    quoter, _ = started()
    quoter.on_signal(1, "alpha", 3)
    assert {Cancel(3)} <= set(quoter.decide(SECOND))
    for id in (1, 2):
        quoter.on_cancelled(id)
    assert not any(isinstance(action, Take) for action in quoter.decide(SECOND + 1))
    quoter.on_cancelled(3)
    assert quoter.decide(SECOND + 2)[0][1:] == ("buy", 100.1, 0.5)
    quoter.on_signal(SECOND + 3, "alpha", NAN)
    quoter.decide(2 * SECOND)
    assert (quoter.halted, quoter.wanted.take) == ("", 0)


@pytest.mark.parametrize(
    ("method", "arguments", "reason"),
    [
        ("on_diff", (5, [(100.1, 1)]), "crossed"),
        ("on_book", (5, BOOK[0], []), "empty"),
        ("on_diff", (5, [(NAN, 1)]), "a price of nan"),
        ("on_diff", (5, [(99.9, NAN)]), "a size of nan"),
        ("on_diff", (5, [(99.93, 1)]), "no multiple of tick_size"),
        ("on_diff", (-5, [(99.9, 1)]), "runs backwards"),
        ("on_trade", (5, 99.9, -1), "a size of -1"),
        ("on_trade", (5, 1e308, 1), "a price of 1e+308"),
        ("on_diff", (5, [(99.9, 1e308)]), "a size of 1e+308"),
        ("on_diff", (10**30, [(99.9, 1)]), "a time of 1000"),
        ("set_position", (1e12,), "too large"),
        ("on_fill", (1, 1, Decimal("NaN")), "filled with a size of NaN"),
        ("on_trade", (NAN, 99.9, 1), "a time of nan"),
        ("on_fill", (77, 1, 0.5), "unknown order 77"),
        ("on_fill", (1, 1, NAN), "filled with a size of nan"),
    ],
)
def test_a_fault_cancels_everything_until_it_is_mended(method, arguments, reason, caplog):
    quoter, placed = started()
    getattr(quoter, method)(*arguments)
    assert quoter.decide(6) == [Cancel(order.id) for order in placed]
    assert reason in quoter.halted and reason in caplog.text
    for order in placed:
        quoter.on_cancelled(order.id)
    assert quoter.decide(7) == []
    quoter.on_book(8, *BOOK)
    quoter.set_position(0)
    assert len(quoter.decide(SECOND)) == 4 and not quoter.halted


@pytest.mark.parametrize(
    ("time", "reason"), [(11 * SECOND, "stale"), (-1, "backwards"), (NAN, "nan")]
)
def test_a_bad_time_to_decide(time, reason):
    quoter, placed = started()
    assert quoter.decide(time) == [Cancel(order.id) for order in placed] and reason in quoter.halted


def test_a_nan_from_the_policy_cancels_everything(believer):
    quoter, _ = started(believer, size_step=0.1)
    quoter.on_diff(1, [(99.9, 0.7)])
    assert quoter.decide(SECOND) == [Cancel(1), Cancel(2)] and "policy gave a NaN" in quoter.halted


def test_far_prices_and_too_many_orders_are_held_back():
    quoter, placed = started(guards=Guards(max_distance_bps=15))
    assert [order.price for order in placed] == [99.9, 100.1] and "15 bps" in quoter.held_back
    quoter, placed = started(guards=Guards(orders_per_second=3))
    assert len(placed) == 3 and "3 orders a second" in quoter.held_back
    assert quoter.decide(SECOND - 1) == [] and len(quoter.decide(SECOND)) == 1


def test_its_own_orders_in_the_feed_are_not_taken_for_others():
    quoter = Quoter(FAIR, own_orders_in_feed=True, **UNITS)
    quoter.on_book(0, [(99.0, 1)], [(101.0, 1)])
    placed = quoter.decide(0)
    quoter.on_diff(1, [(order.price, 0.5 + (order.price == 99)) for order in placed[:2]])
    assert placed[0].price > 99 and quoter.decide(SECOND) == []


def test_a_restart_loses_no_belief(believer, tmp_path):
    quoter, _ = started(believer)
    for time in range(1, 1500):  # more than wait for one decision
        quoter.on_trade(time, 100.1, 0.1, "buy")
    quoter.save(tmp_path / "state.json")
    again = Quoter(believer, **UNITS)
    again.restore(tmp_path / "state.json")
    assert again.decide(SECOND) == quoter.decide(SECOND) and again.wanted == quoter.wanted
    assert quoter.wanted.asks[0] > 100.7
    with pytest.raises(rmm.InputError, match="saved with policy"):
        Quoter(FAIR, **UNITS).restore(tmp_path / "state.json")


@pytest.mark.core
@pytest.mark.parametrize(
    ("export", "actions"),
    [(FAIR, "[]"), (SIZED, "[Place(id=5, side='sell', price=100.3, size=0.3)]")],
)
def test_a_stored_export_and_state_open_without_jax(export, actions):
    program = f"""
import sys
from rmm_jax.live import Quoter
quoter = Quoter({str(export)!r}, **{UNITS})
quoter.restore({str(export.parent / "quoter.json")!r})
print(quoter.position, quoter.decide({SECOND}), {{"jax", "flax", "onnx"}} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == f"0.2 {actions} set()\n", done.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tick_size": 0}, "tick_size must be"),
        ({"size_step": 0.3}, "no multiple of size_step"),
        ({"size_step": 1e-10}, "the cap may be up to"),
        ({"lot_size": "a lot"}, "lot_size must be"),
        ({"levels": 2.5}, "levels must be"),
        ({"ends_at": NAN}, "ends_at is a time of nan"),
        ({"zone": "Mars"}, "no time zone"),
    ],
)
def test_bad_terms_are_refused(options, cause):
    with pytest.raises(rmm.InputError, match=cause):
        Quoter(FAIR, **UNITS | options)


def test_a_signal_at_no_time_cancels_everything():
    quoter, placed = started()
    quoter.on_signal(NAN, "alpha", 1)
    assert quoter.decide(1) == [Cancel(order.id) for order in placed]
    assert "a time of nan" in quoter.halted


TODAY = 1_760_000_000_123_456_789


def as_text(number):
    return str(number)


def as_decimal(number):
    return Decimal(str(number))


def as_numpy(number):
    return np.int64(number) if isinstance(number, int) else np.float32(number)


@pytest.mark.parametrize("held", [as_text, as_decimal, as_numpy])
def test_numbers_come_as_gateways_hold_them(held, tmp_path):
    def story(held, more_fields):
        def levels(*rows):
            return [[held(price), held(size), *more_fields] for price, size in rows]

        terms = {"tick_size": held(0.1), "lot_size": held(0.5), "levels": held(2)}
        quoter = Quoter(FAIR, **terms, ends_at=held(2 * TODAY), guards=Guards(held(10)))
        quoter.set_position(held(-0.1))
        quoter.on_book(held(TODAY), levels((65000.1, 0.3)), levels((65000.3, 0.7)))
        actions = quoter.decide(held(TODAY))
        quoter.on_accepted(held(1), "buy", held(actions[0].price), held(0.5))
        quoter.on_accepted(held(2))
        quoter.on_trade(held(TODAY + 1), held(65000.1), held(0.1), "sell")
        quoter.on_diff(held(TODAY + 1), levels((65000.1, 0.2)))
        quoter.on_fill(held(1), held(7), held(0.3))
        quoter.on_cancelled(held(1), held(0.3))
        quoter.on_signal(held(TODAY + 2), "alpha", held(-1.0))
        actions += quoter.decide(held(TODAY + SECOND))
        quoter.save(tmp_path / "state.json")
        Quoter(FAIR, **UNITS).restore(tmp_path / "state.json")
        assert (quoter.position, quoter.halted) == (0.2, "")
        return actions, (tmp_path / "state.json").read_text()

    assert story(held, [3, "an id"]) == story(lambda number: number, [])


@pytest.mark.parametrize(
    ("method", "arguments", "name"),
    [
        ("on_fill", (1, 1, None), r"a size of None \(NoneType\)"),
        ("on_fill", (1, 1, "half"), "a size of 'half'"),
        ("on_fill", (1, 1, True), r"\(bool\)"),
        ("on_fill", (1, 1, np.array([0.5])), r"\(ndarray\)"),
        ("on_fill", (1, None, 0.5), "a fill_id of None"),
        ("on_fill", ([1], 1, 0.5), r"an id of \[1\]"),
        ("on_accepted", (9, "bid", 99.9, 0.5), "a side of 'bid'"),
        ("on_cancelled", (None,), "an id of None"),
        ("set_position", ("flat",), "'flat'"),
        ("on_diff", (5, [99.9, 1]), "a level of 99.9"),
        ("on_diff", (5, ["12"]), "a level of '12'"),
        ("on_diff", (5, [{"price": 99.9, "size": 1}]), r"\(dict\)"),
        ("on_book", (5, {99.9: 1}, {100.1: 1}), "no list of levels"),
        ("on_book", (5, None, []), "a side of None"),
        ("on_trade", (5, 99.9, 1, "B"), "a side of 'B'"),
        ("on_trade", (np.datetime64(5, "ms"), 99.9, 1), "datetime64"),
        ("on_signal", (5, "alpha", 1j), "complex"),
        ("decide", (None,), "a time of None"),
    ],
)
def test_anything_else_is_refused_by_name_and_halts_it(method, arguments, name):
    quoter, placed = started()
    with pytest.raises(rmm.InputError, match=name) as refusal:
        getattr(quoter, method)(*arguments)
    assert quoter.decide(6) == [Cancel(order.id) for order in placed]
    assert quoter.halted == str(refusal.value)
    if method == "on_fill":
        quoter.decide(2 * SECOND)
        assert quoter.halted == str(refusal.value)


@pytest.mark.parametrize(
    ("time", "unit"),
    [
        (TODAY // 10**3, "microseconds"),
        (TODAY // 10**6, "milliseconds"),
        (TODAY / 1e9, "like seconds"),
    ],
)
@pytest.mark.parametrize("wrong", ["all", "book", "decide", "signal"])
def test_a_clock_in_another_unit_is_named(time, unit, wrong):
    def clock(stream):
        return time if wrong in ("all", stream) else TODAY

    quoter = Quoter(FAIR, **UNITS)
    for _ in range(2):
        quoter.on_book(clock("book"), *BOOK)
        quoter.on_signal(clock("signal"), "alpha", 0)
        assert quoter.decide(clock("decide")) == [] and unit in quoter.halted


def test_a_clock_that_turns_to_milliseconds_still_gets_its_orders_cancelled():
    quoter = Quoter(FAIR, **UNITS)
    quoter.on_book(TODAY, *BOOK)
    cancels = [Cancel(order.id) for order in quoter.decide(TODAY)]
    sent = [quoter.decide(TODAY // 10**6 + later) for later in (1, 1000, 2001)]
    assert sent == [cancels, [], cancels] and "milliseconds" in quoter.halted


def test_a_simulated_clock_may_run_through_any_number():
    quoter, _ = started(guards=Guards(stale_seconds=math.inf))
    for time in (TODAY // 10**9, TODAY // 10**6, TODAY // 10**3 // 2, TODAY // 10**3 * 3 // 4):
        assert quoter.decide(time) == [] and not quoter.halted


def test_milliseconds_from_zero_are_named_too():
    quoter, placed = started()
    sent = []
    for milliseconds in range(100, 20_000, 100):
        quoter.on_diff(milliseconds)
        sent += quoter.decide(milliseconds)
    assert sent == [Cancel(order.id) for order in placed] and "milliseconds" in quoter.halted


def test_orders_that_the_mid_has_left_behind_do_not_wait_for_a_decision():
    quoter, placed = started()
    quoter.on_book(5, [(159.9, 1)], [(160.1, 1)])
    assert quoter.decide(5) == [Cancel(order.id) for order in placed]
    assert "500 bps" in quoter.held_back


def test_a_venue_that_never_answers_is_named(caplog):
    quoter = Quoter(FAIR, **UNITS)
    quoter.on_book(0, *BOOK)
    assert len(quoter.decide(0)) == 4 and not quoter.held_back
    assert (
        quoter.decide(SECOND) == [] and "not answered about orders 1, 2, 3, 4" in quoter.held_back
    )
    quoter.on_book(SECOND, [(99.0, 1)], [(99.2, 1)])
    assert len(quoter.decide(2 * SECOND)) == 4
    assert (
        "a buy waits for room under the cap, until the venue ends orders 1, 2" in quoter.held_back
    )
    quoter.decide(3 * SECOND)
    assert caplog.text.count("not answered") == 1


def test_it_says_when_the_cap_or_a_rejection_leaves_it_unquoted():
    quoter, _ = started()
    quoter.on_rejected(3)
    assert quoter.decide(1) == [] and "rejected or cancelled order 3" in quoter.held_back
    quoter.on_fill(1, "a", 0.5)
    quoter.on_fill(2, "b", 0.5)
    assert {x.side for x in quoter.decide(SECOND) if isinstance(x, Place)} == {"sell"}
    assert quoter.held_back == "the cap leaves no room to buy"


@pytest.mark.parametrize("flicker", [0, 3 * SECOND], ids=["a steady clock", "two clocks"])
def test_a_halt_sends_no_cancel_again_before_its_time(flicker, caplog):
    quoter, placed = started()
    quoter.on_diff(1, [(100.1, 1)])
    sent = []
    for step in range(2, 3000):
        for cancel in quoter.decide(step * SECOND // 1000 - step % 2 * flicker + flicker):
            sent.append(cancel.id)
            quoter.on_cancel_rejected(cancel.id)
    assert sent == [order.id for order in placed] * 2 and len(caplog.records) <= 2


def test_with_no_guards_a_rejected_cancel_is_sent_again_at_each_decision():
    quoter, _ = started(guards=None)
    quoter.on_diff(1, [(100.1, 1)])
    assert Cancel(1) in quoter.decide(1)
    quoter.on_cancel_rejected(1)
    assert [quoter.decide(time) for time in (2, SECOND)] == [[], [Cancel(1)]]


def test_a_state_of_any_size_is_restored(tmp_path, monkeypatch):
    quoter, _ = started()
    quoter.on_accepted("x" * 11 * 2**20, "buy", 99.5, 0.1)
    quoter.save(tmp_path / "state.json")
    again = Quoter(FAIR, **UNITS)
    again.restore(tmp_path / "state.json")
    assert again.decide(SECOND) == quoter.decide(SECOND) != []
    monkeypatch.setattr("rmm_jax.live.storage.MAX_BYTES", 2**20)
    with pytest.raises(rmm.InputError, match="limit of 1 MB"):
        quoter.save(tmp_path / "state.json")


def places_in(value, path=()):
    """The path of every field of a JSON document."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield (*path, name)
            yield from places_in(entry, (*path, name))
    elif isinstance(value, list) and value:
        yield from places_in(value[0], (*path, 0))


@pytest.mark.parametrize("version", [1, 2])
def test_a_state_that_lacks_or_garbles_any_field_is_damaged(version, tmp_path):
    export = FAIR if version == 1 else SIZED
    path, quoter = tmp_path / "state.json", started(export)[0]
    whole = json.loads((export.parent / "quoter.json").read_text())
    assert whole["format_version"] == version
    unused = {"signal alpha", "age_alpha", "time_left"}  # version 1 has no checksum to miss these
    for *parents, name in places_in(whole):
        if version == 1 and (name in unused or "_order_" in name):
            continue
        for garbled in (False, True):
            document = holder = copy.deepcopy(whole)
            for parent in parents:
                holder = holder[parent]
            holder[name] = [["garbled"]]
            if not garbled:
                del holder[name]
            path.write_text(json.dumps(document))
            with pytest.raises(rmm.InputError, match="damaged" if parents else None):
                quoter.restore(path)
    assert quoter.decide(SECOND) == []  # it is as it was


def test_a_lot_that_a_network_was_not_trained_with_is_warned_of(tmp_path, caplog):
    rmm.export_policy(DATA / "v2" / "tape" / "finished" / "C", tmp_path)
    caplog.clear()
    Quoter(tmp_path, tick_size=0.01, lot_size=1_000_000)
    Quoter(FAIR, **UNITS)
    assert not caplog.text
    Quoter(tmp_path, tick_size=0.01, lot_size=100)
    assert "trained with a lot of 1000000, and lot_size is 100" in caplog.text


def test_an_order_never_grows_and_is_replaced_to_shrink():
    quoter, placed = started(SIZED)
    assert [order.size for order in placed] == [0.5, 0.2, 0.5, 0.2]
    quoter.on_signal(1, "alpha", -1)
    assert quoter.decide(SECOND) == [] and quoter.wanted_sizes.bids == (0.7, 0.2)
    quoter.on_signal(SECOND + 1, "alpha", 1)
    smaller = [Place(5, "buy", 99.9, 0.3), Place(6, "sell", 100.1, 0.3)]
    assert quoter.decide(2 * SECOND) == [Cancel(1), Cancel(3), *smaller]


def takes_of(actions):
    return [action[1:] for action in actions if isinstance(action, Take)]


def test_a_stop_closes_to_the_last_digit_and_only_once():
    quoter, _ = started(SIZED)
    quoter.on_fill(1, "a", 0.123456789)
    quoter.on_cancelled(1, 0.123456789)
    quoter.on_cancelled(2)
    quoter.on_book(1, [(99.4, 1)], [(99.5, 1)])
    assert takes_of(quoter.decide(SECOND)) == []
    for id in (5, 6):
        quoter.on_rejected(id)
    quoter.on_book(SECOND + 1, [(99.3, 1)], [(99.4, 1)])
    assert takes_of(quoter.decide(2 * SECOND)) == [("sell", 99.3, 0.123456789)]
    assert takes_of(quoter.decide(3 * SECOND)) == []
    assert "an earlier take may yet close" in quoter.held_back


@pytest.mark.parametrize(
    ("position", "entry_price", "closes"),
    [(1, None, False), (1, 100.4, False), (1, "100.6", True), (-1, 99.4, True), (-1, 100.6, False)],
)
def test_a_position_at_a_start_may_have_an_entry_price(position, entry_price, closes):
    quoter = Quoter(SIZED, **UNITS)
    quoter.set_position(position, entry_price)
    quoter.on_book(0, *BOOK)
    quoter.decide(0)
    assert quoter.wanted.take == (-2 * position if closes else 0)


@pytest.mark.parametrize(("sold_at", "closes"), [(79.95, False), (79.91, True)])
def test_the_pnl_has_each_fills_own_price_and_fee(sold_at, closes):
    """Half a unit loses 9.975 or 9.995, and fees on 1.2 units add 0.012."""
    quoter, _ = started(SIZED)
    quoter.on_fill(1, "a", 0.5)
    quoter.on_fill(3, "b", 0.5, price=sold_at)
    quoter.on_fill(2, "c", 0.2, price=100)
    quoter.decide(SECOND)
    assert quoter.wanted.take == (-0.4 if closes else 0)


@pytest.mark.parametrize("price", [None, 70])
def test_setting_the_position_erases_no_loss(price):
    quoter, _ = started(SIZED)
    quoter.on_fill(1, "a", 0.5)
    quoter.on_book(1, [(69.9, 1)], [(70.1, 1)])
    quoter.set_position(0.2, price)
    quoter.decide(SECOND)
    quoter.set_position(0.2, 70)  # so that only the loss of 14.95 can stop it
    quoter.decide(2 * SECOND)
    assert quoter.wanted.take == -0.4


@pytest.mark.parametrize("filled", [0.5, NAN])
def test_setting_the_position_frees_the_room_of_a_fill_that_was_lost(filled):
    quoter, placed = started()
    quoter.on_cancelled(1, filled)
    quoter.set_position(0.5)
    for order in placed[1:]:
        quoter.on_cancelled(order.id)
    assert [order.side for order in quoter.decide(SECOND)] == ["buy", "sell", "sell"]
