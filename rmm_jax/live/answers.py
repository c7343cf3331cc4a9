"""From the graph's outputs, of any version, to what the policy asks for."""

from typing import Any, NamedTuple

from rmm_jax.live.units import Units

_NO_QUOTE = 2**30
Quote = tuple[int, int]  # its price in ticks, and its size in steps


class Answer(NamedTuple):
    bids: list[Quote]
    asks: list[Quote]
    take: int  # steps to buy, or if negative to sell
    closes: bool  # the take is of the whole position


def answer_of(outputs: dict[str, Any], units: Units, position: int) -> Answer:
    if "take" in outputs:
        return _of_version_1(outputs, units)
    bids = _quotes(outputs["bids"].tolist(), outputs["bid_steps"].tolist(), units)
    asks = _quotes(outputs["asks"].tolist(), outputs["ask_steps"].tolist(), units)
    take = outputs["take_steps"].item()
    if not take:
        return Answer(bids, asks, 0, False)
    # The graph sees a position in coarse steps, but closes it to the last fine one.
    closes = take == -units.signed_coarse(position)
    return Answer(bids, asks, -position if closes else units.fine(take), closes)


def _of_version_1(outputs: dict[str, Any], units: Units) -> Answer:
    """Every order is a lot, and a take is whole lots."""
    lots = [units.coarse_lot] * len(outputs["bids"])
    bids = _quotes(outputs["bids"].tolist(), lots, units)
    asks = _quotes(outputs["asks"].tolist(), lots, units)
    return Answer(bids, asks, int(outputs["take"]) * units.lot, closes=False)


def _quotes(prices: list[int], sizes: list[int], units: Units) -> list[Quote]:
    return [
        (ticks, units.fine(sizes[place]))
        for place, ticks in enumerate(prices)
        if -_NO_QUOTE < ticks < _NO_QUOTE
    ]
