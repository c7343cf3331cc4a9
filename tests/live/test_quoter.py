"""The quoter's guards, on a drawn book and against a venue that misbehaves."""

import heapq
import math
import random
import subprocess
import sys

import pytest
from conftest import DATA

import rmm_jax as rmm
from rmm_jax.live import Cancel, Guards, Place, Quoter, Take

SECOND, NAN = 10**9, math.nan
BOOK = [(99.9, 3.0), (99.8, 5.0)], [(100.1, 1.0), (100.2, 5.0)]
UNITS = {"tick_size": 0.1, "lot_size": 0.5}
# Version 1 of fair:half_spread=1,alpha=1,take=1,step=1,improve=9, with two orders and a cap of 2.
FAIR = DATA / "v3" / "export"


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
def test_a_stored_export_and_state_open_without_jax():
    program = f"""
import sys
from rmm_jax.live import Quoter
quoter = Quoter({str(FAIR)!r}, **{UNITS})
quoter.restore({str(FAIR.parent / "quoter.json")!r})
print(quoter.position, quoter.decide({SECOND}), {{"jax", "flax", "onnx"}} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "0.2 [] set()\n", done.stderr


class Venue:
    """Delays, reorders and repeats all that it says, and rejects some of what it hears."""

    def __init__(self, draw):
        self.draw, self.mail, self.resting, self.position, self.fills = draw, [], {}, 0, 0

    def post(self, now, *message):
        heapq.heappush(
            self.mail, (now + self.draw.expovariate(2 / SECOND), self.draw.random(), message)
        )

    def say(self, now, *report):
        for _ in range(self.draw.choice([1, 1, 2, 3])):
            self.post(now, *report)

    def hear(self, now, action):
        if isinstance(action, Cancel):
            if action.id in self.resting and self.draw.random() < 0.9:
                self.say(now, "on_cancelled", action.id, self.resting.pop(action.id)[2] / 10)
            elif self.draw.random() < 0.5:
                self.say(now, "on_cancel_rejected", action.id)
        elif self.draw.random() < 0.1:
            self.say(now, "on_rejected", action.id)
        else:
            self.resting[action.id] = [
                1 if action.side == "buy" else -1,
                round(10 * action.size),
                0,
            ]
            self.say(now, "on_accepted", action.id)
            if isinstance(action, Take):
                self.fill(now, action.id)
                if action.id in self.resting:
                    self.say(now, "on_cancelled", action.id, self.resting.pop(action.id)[2] / 10)

    def fill(self, now, id):
        sign, size, filled = order = self.resting[id]
        more, self.fills = self.draw.randint(1, size - filled), self.fills + 1
        order[2], self.position = filled + more, self.position + sign * more
        self.say(now, "on_fill", id, self.fills, more / 10)
        if order[2] == size:
            del self.resting[id]

    def deliver(self, now, quoter):
        while self.mail and self.mail[0][0] <= now:
            method, *arguments = heapq.heappop(self.mail)[2]
            self.hear(now, *arguments) if method == "hear" else getattr(quoter, method)(*arguments)


@pytest.mark.parametrize("seed", range(6))
def test_nothing_is_lost_or_exceeded(seed, tmp_path):
    draw, mid, reached = random.Random(seed), 1000, 0
    venue, quoter = Venue(draw), Quoter(FAIR, **UNITS)
    for now in range(0, 400 * SECOND, SECOND // 10):
        mid += draw.choice([-1, 0, 0, 0, 0, 1])
        quoter.on_book(now, [(mid / 10, 1)], [((mid + draw.choice([0, *[2] * 99])) / 10, 1)])
        if draw.random() < 0.05:
            quoter.on_signal(now, "alpha", draw.gauss(0, 2))
        if venue.resting and draw.random() < 0.2:
            venue.fill(now, draw.choice(list(venue.resting)))
        venue.deliver(now, quoter)
        for action in quoter.decide(now):
            venue.post(now, "hear", action)
        for sign in (1, -1):
            left = sum(size - filled for s, size, filled in venue.resting.values() if s == sign)
            assert sign * venue.position + left <= 10
        if not any(message[0] == "on_fill" for _, _, message in venue.mail):
            assert quoter.position == venue.position / 10
        if draw.random() < 0.003:
            quoter.save(tmp_path / "state.json")
            quoter = Quoter(FAIR, **UNITS)
            quoter.restore(tmp_path / "state.json")
        reached = max(reached, abs(venue.position))
    for now in range(500 * SECOND, 600 * SECOND, SECOND):  # the feed has stopped
        venue.deliver(now, quoter)
        for action in quoter.decide(now):
            venue.post(now, "hear", action)
    assert quoter.position == venue.position / 10 and not venue.resting
    assert reached == 10 and venue.fills > 200


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tick_size": 0}, "tick_size must be"),
        ({"size_step": 0.3}, "no multiple of size_step"),
        ({"size_step": 1e-10}, "the cap may be up to"),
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
