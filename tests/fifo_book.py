"""A plain order-by-order simulator of docs/market.md, which shares no code with the package.

The tests feed it the same events as the array book; the benchmark runs it on its own.
"""

import math
import random

MAKER, OTHER = "maker", "other"
BID, ASK = 1, -1
LIMIT, MARKET, CANCEL = range(3)


class FifoBook:
    def __init__(self, levels=50, shared=False, cap=8):
        self.levels, self.shared, self.cap = levels, shared, cap
        self.low = self.inventory = self.cash = self.guarded = 0
        half = levels // 2
        self.queues = {
            BID: {price: [OTHER] for price in range(half)},
            ASK: {price: [OTHER] for price in range(half, levels)},
        }
        self.quotes = {BID: [], ASK: []}  # the prices of the maker's orders, best first

    def best(self, side):
        return max(self.queues[BID]) if side == BID else min(self.queues[ASK])

    def mid(self):
        return (self.best(BID) + self.best(ASK)) / 2

    def others(self, side):
        return sum(map(len, self.queues[side].values())) - len(self.quotes[side])

    def cancellable(self):
        makers = sum(map(len, self.quotes.values()))
        return self.others(BID) + self.others(ASK) + self.shared * makers

    def in_priority(self, side):
        """(price, place in the queue, owner) of every order, the first to trade first."""
        for price in sorted(self.queues[side], reverse=side == BID):
            for place, owner in enumerate(self.queues[side][price]):
                yield price, place, owner

    def event(self, kind, buy, pick):
        """Returns the maker's fill and its price."""
        self.bound = False
        fill = (0, 0)
        if kind == LIMIT:
            side = BID if buy else ASK
            opposite = self.best(-side)
            room = opposite - self.low if buy else self.low + self.levels - 1 - opposite
            self.queues[side].setdefault(opposite - side * (1 + int(pick * room)), []).append(OTHER)
        elif kind == MARKET:
            fill = self.trade(ASK if buy else BID)
        else:
            self.cancel(pick)
        self.recentre()
        self.guarded += self.bound
        return fill

    def trade(self, side):
        price = self.best(side)
        if self.queues[side][price][0] == OTHER:
            self.remove_other(side, price, 0)
            return 0, 0
        self.remove(side, self.quotes[side].pop(0), 0)
        self.inventory += side
        self.cash -= side * price
        return side, price

    def cancel(self, pick):
        total = self.cancellable()
        index = int(pick * total)
        on_bids = self.others(BID) + self.shared * len(self.quotes[BID])
        side, rank = (BID, index) if index < on_bids else (ASK, total - 1 - index)
        orders = [order[:2] for order in self.in_priority(side) if order[2] == OTHER]
        if rank >= len(orders):  # the draw was one of the maker's orders
            price = self.quotes[side][rank - len(orders)]
            orders = [order for order in orders if order[0] == price]
            rank = int((pick * total - index) * len(orders))
        if orders:
            self.remove_other(side, *orders[rank])

    def remove_other(self, side, price, place):
        if self.others(side) == 1:
            self.bound = True
        else:
            self.remove(side, price, place)

    def remove(self, side, price, place):
        del self.queues[side][price][place]
        if not self.queues[side][price]:
            del self.queues[side][price]

    def withdraw_last(self, side, price):
        queue = self.queues[side][price]
        self.quotes[side].remove(price)
        self.remove(side, price, len(queue) - 1 - queue[::-1].index(MAKER))

    def recentre(self):
        wanted = math.trunc(self.mid() - self.low + 0.5 - self.levels / 2)
        if not wanted:
            return
        side = BID if wanted > 0 else ASK
        kept = next(price for price, _, owner in self.in_priority(side) if owner == OTHER)
        top = self.low + self.levels - 1
        shift = min(wanted, kept - self.low) if wanted > 0 else max(wanted, kept - top)
        self.bound |= shift != wanted
        self.low += shift
        for price in [p for p in self.queues[side] if not self.low <= p < self.low + self.levels]:
            del self.queues[side][price]
            self.quotes[side] = [own for own in self.quotes[side] if own != price]

    def quote_offsets(self, bid_offsets, ask_offsets):
        least = 1 - (self.best(ASK) - self.best(BID))
        bids = [self.best(BID) - max(offset, least) for offset in bid_offsets]
        asks = [self.best(ASK) + max(offset, least) for offset in ask_offsets]
        self.quote_prices(bids, [max(ask, max(bids) + 1) for ask in asks])

    def quote_prices(self, bids, asks):
        self.rest(BID, [min(max(bid, self.low), self.best(ASK) - 1) for bid in bids])
        top = self.low + self.levels - 1
        self.rest(ASK, [max(min(ask, top), self.best(BID) + 1) for ask in asks])

    def rest(self, side, prices):
        wanted = sorted(prices, reverse=side == BID)[: max(self.cap - side * self.inventory, 0)]
        for price in list(self.quotes[side]):
            if self.quotes[side].count(price) > wanted.count(price):
                self.withdraw_last(side, price)
        for price in wanted:
            if self.quotes[side].count(price) < wanted.count(price):
                self.queues[side].setdefault(price, []).append(MAKER)
                self.quotes[side].append(price)
        self.quotes[side] = wanted


def at_best_episode(seed, events, limit_rate=0.06, market_rate=0.10, cancel_rate=0.02):
    """PnL in ticks, with Python's own random numbers."""
    rng, book, since = random.Random(seed), FifoBook(), math.inf
    for number in range(-1000, events):
        if number >= 0 and since >= 1:
            book.quote_offsets([0], [0])
            since = 0
        rates = (book.levels * limit_rate, 2 * market_rate, cancel_rate * book.cancellable())
        since += rng.expovariate(sum(rates))
        book.event(rng.choices(range(3), rates)[0], rng.random() < 0.5, rng.random())
    return book.cash + book.inventory * book.mid()
