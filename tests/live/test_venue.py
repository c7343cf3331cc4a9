"""The quoter against a drawn venue that misbehaves. Sizes here are in tenths."""

import heapq
import random
from dataclasses import dataclass
from decimal import Decimal

import pytest
from conftest import DATA

from rmm_jax.live import Cancel, Quoter, Take

SECOND, STEP, CAP = 10**9, 10**8, 10
UNITS = {"tick_size": 0.1, "lot_size": 0.5, "size_step": 0.1}
EXPORTS = {"lots": DATA / "v3" / "export", "sizes": DATA / "v4" / "export"}


@dataclass
class Resting:
    sign: int
    ticks: int
    size: int
    filled: int = 0


class Venue:
    """Delays, reorders and repeats all that it says, and rejects or loses some of what it hears.

    Now and then it says nothing for many seconds. Its numbers are floats, strings or Decimals.
    """

    def __init__(self, draw):
        self.draw, self.mail, self.resting = draw, [], {}
        self.position, self.fills, self.silent_until = 0, 0, 0

    def post(self, now, *message):
        arrival = max(now, self.silent_until) + self.draw.expovariate(2 / SECOND)
        heapq.heappush(self.mail, (arrival, self.draw.random(), message))

    def say(self, now, method, id, *sizes, fill_id=None):
        for _ in range(self.draw.choice([1, 1, 2, 3])):
            held = self.draw.choice([float, str, Decimal])
            words = [self.draw.choice([id, str(id)]), *([fill_id] if fill_id else [])]
            self.post(now, method, *words, *(held(str(size / 10)) for size in sizes))

    def hear(self, now, action):
        if isinstance(action, Cancel):
            if action.id in self.resting and self.draw.random() < 0.8:
                self.end(now, action.id)
            elif self.draw.random() < 0.5:
                self.say(now, "on_cancel_rejected", action.id)
        elif self.draw.random() < 0.1:
            self.say(now, "on_rejected", action.id)
        else:
            id, side, price, size = action
            sign = 1 if side == "buy" else -1
            self.resting[id] = Resting(sign, round(10 * price), round(10 * size))
            self.say(now, "on_accepted", id)
            if isinstance(action, Take):
                self.fill(now, id)
                if id in self.resting:
                    self.end(now, id)

    def end(self, now, id):
        self.say(now, "on_cancelled", id, self.resting.pop(id).filled)

    def fill(self, now, id):
        order = self.resting[id]
        more = self.draw.randint(1, order.size - order.filled)
        order.filled += more
        self.position += order.sign * more
        self.fills += 1
        self.say(now, "on_fill", id, more, fill_id=self.fills)
        if order.filled == order.size:
            del self.resting[id]

    def misbehave(self, now):
        if self.resting and self.draw.random() < 0.2:
            self.fill(now, self.draw.choice(list(self.resting)))
        if self.resting and self.draw.random() < 0.005:
            self.end(now, self.draw.choice(list(self.resting)))
        if self.draw.random() < 0.002:
            self.silent_until = now + 8 * SECOND

    def deliver(self, now, quoter):
        while self.mail and self.mail[0][0] <= now:
            method, *arguments = heapq.heappop(self.mail)[2]
            if method == "hear":
                self.hear(now, *arguments)
            else:
                getattr(quoter, method)(*arguments)

    def worst_position(self, sign):
        left = sum(x.size - x.filled for x in self.resting.values() if x.sign == sign)
        return sign * self.position + left


class Twins:
    """Two quoters that are told the same. One is often restarted, and nobody must notice."""

    def __init__(self, folder):
        self.folder = folder
        self.steady, self.restarted = Quoter(folder, **UNITS), Quoter(folder, **UNITS)

    def __getattr__(self, method):
        def on_both(*arguments):
            answer = getattr(self.steady, method)(*arguments)
            assert getattr(self.restarted, method)(*arguments) == answer
            if method == "decide":
                assert self.steady.halted == self.restarted.halted
                assert self.steady.held_back == self.restarted.held_back
            return answer

        return on_both

    def restart(self, path):
        self.restarted.save(path)
        self.restarted = Quoter(self.folder, **UNITS)
        self.restarted.restore(path)


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("seed", range(2))
def test_nothing_is_lost_exceeded_repeated_or_left_unsaid(seed, export, tmp_path):
    draw, mid, largest_position = random.Random(seed), 1000, 0
    venue, twins = Venue(draw), Twins(EXPORTS[export])
    quoter, cancelled_at, placed_at, silences = twins.steady, {}, {"buy": 0, "sell": 0}, 0
    troubled_at = 0  # when a report last took an order from the venue
    for now in range(0, 400 * SECOND, STEP):
        mid += draw.choice([-1, 0, 0, 0, 0, 1])
        spread = draw.choice([0, *[2] * 99])
        twins.on_book(now, [(mid / 10, 1)], [((mid + spread) / 10, 1)])
        if draw.random() < 0.05:
            twins.on_signal(now, "alpha", draw.gauss(0, 2))
        if draw.random() < 0.1:
            twins.on_trade(now, (mid + draw.choice([0, 1, 2])) / 10, draw.randint(1, 9) / 10)
        venue.misbehave(now)
        venue.deliver(now, twins)
        for action in twins.decide(now):
            venue.post(now, "hear", action)
            if isinstance(action, Cancel):
                assert now - cancelled_at.get(action.id, -2 * SECOND) >= 2 * SECOND
                cancelled_at[action.id] = now
            else:
                placed_at[action.side] = now

        assert venue.worst_position(1) <= CAP and venue.worst_position(-1) <= CAP
        on_their_way = {message[0] for _, _, message in venue.mail}
        if "on_fill" not in on_their_way:
            assert quoter.position == venue.position / 10
        if not on_their_way.isdisjoint({"on_fill", "on_cancelled"}):
            troubled_at = now
        if quoter.wanted and quoter.wanted.time == now and troubled_at < now:
            for side, sign in (("buy", 1), ("sell", -1)):
                rests = any(order.sign == sign for order in venue.resting.values())
                assert rests or placed_at[side] > now - SECOND or quoter.held_back
        silences += "has not answered" in quoter.held_back
        largest_position = max(largest_position, abs(venue.position))
        if draw.random() < 0.005:
            twins.restart(tmp_path / "state.json")

    for now in range(500 * SECOND, 600 * SECOND, SECOND):  # the feed has stopped
        venue.deliver(now, twins)
        for action in twins.decide(now):
            venue.post(now, "hear", action)
    assert quoter.position == venue.position / 10 and not venue.resting
    assert largest_position == CAP and venue.fills > 150 and silences > 100
