"""The plain book of fifo_book.py with several makers, by the rules of docs/rivals.md.

An order in a queue is OTHER, or the number of its maker.
"""

from fifo_book import ASK, BID, OTHER, FifoBook


class SharedFifoBook(FifoBook):
    def __init__(self, makers, levels, shared, cap):
        super().__init__(levels, shared, cap)
        self.inventories, self.cashes = [0] * makers, [0] * makers
        self.between_makers = 0

    def others(self, side):
        return sum(queue.count(OTHER) for queue in self.queues[side].values())

    def makers_prices(self, side):
        """Maker by maker, each one's best first."""
        orders = [(owner, price) for price, _, owner in self.in_priority(side) if owner != OTHER]
        return [price for _, price in sorted(orders, key=lambda order: order[0])]

    def event(self, kind, buy, pick):
        self.quotes = {side: self.makers_prices(side) for side in (BID, ASK)}
        super().event(kind, buy, pick)

    def trade(self, side):
        price = self.best(side)
        owner = self.queues[side][price][0]
        if owner == OTHER:
            self.remove_other(side, price, 0)
        else:
            self.remove(side, price, 0)
            self.book(owner, side, price)

    def book(self, maker, bought, price):
        self.inventories[maker] += bought
        self.cashes[maker] -= bought * price

    def best_without(self, maker, side):
        return next(price for price, _, owner in self.in_priority(side) if owner != maker)

    def take(self, maker, lots, limit):
        held = self.inventories[maker]
        lots = max(min(lots, self.cap - held), -self.cap - held)
        side = ASK if lots > 0 else BID
        price = self.best_without(maker, side)
        if side * (price - limit) < 0:
            return
        taken = 0
        while taken < abs(lots):
            queue = self.queues[side].get(price, [])
            place = next((n for n, owner in enumerate(queue) if owner != maker), None)
            if place is None or (queue[place] == OTHER and self.others(side) == 1):
                break
            if queue[place] != OTHER:
                self.book(queue[place], side, price)
                self.between_makers += 1
            self.remove(side, price, place)
            self.book(maker, -side, price)
            taken += 1
        if taken:
            for own in self.prices_of(maker, side):
                if side * (own - price) >= 0:
                    self.withdraw(maker, side, own)
            self.recentre()

    def prices_of(self, maker, side):
        return [price for price, _, owner in self.in_priority(side) if owner == maker]

    def withdraw(self, maker, side, price):
        queue = self.queues[side][price]
        self.remove(side, price, len(queue) - 1 - queue[::-1].index(maker))

    def arrive(self, maker, bids, asks, lots, limit):
        if lots:
            self.take(maker, lots, limit)
        top = self.low + self.levels - 1
        self.place(maker, BID, [min(max(bid, self.low), self.best(ASK) - 1) for bid in bids])
        self.place(maker, ASK, [max(min(ask, top), self.best(BID) + 1) for ask in asks])

    def place(self, maker, side, prices):
        room = max(self.cap - side * self.inventories[maker], 0)
        wanted = sorted(prices, reverse=side == BID)[:room]
        for price in self.prices_of(maker, side):
            if self.prices_of(maker, side).count(price) > wanted.count(price):
                self.withdraw(maker, side, price)
        for price in wanted:
            if self.prices_of(maker, side).count(price) < wanted.count(price):
                self.queues[side].setdefault(price, []).append(maker)

    def seen_by(self, maker, side):
        """The depths at the best two prices, and (queue, ahead, lead) for each of its orders."""
        best = self.best(side)
        depths = [len(self.queues[side].get(best - side * behind, [])) for behind in (0, 1)]
        orders = [
            (place, ahead, max(side * (price - self.best_without(maker, side)), 0))
            for ahead, (price, place, owner) in enumerate(self.in_priority(side))
            if owner == maker
        ]
        return depths, orders
