"""From the graph's outputs, of any version, to what the policy asks for."""

from typing import Any, NamedTuple

from rmm_jax.live.units import Units

_NO_QUOTE = 2**30


class Quote(NamedTuple):
    ticks: int
    steps: int


class Answer(NamedTuple):
    bids: list[Quote]
    asks: list[Quote]
    take: int  # steps to buy, or if negative to sell
    closes: bool  # the take is of the whole position


def answer_of(outputs: dict[str, Any], units: Units, position: int) -> Answer:
    if "take" in outputs:
        return _of_version_1(outputs, units.lot)
    bids = _quotes(outputs["bids"], map(units.fine, outputs["bid_steps"].tolist()))
    asks = _quotes(outputs["asks"], map(units.fine, outputs["ask_steps"].tolist()))
    take = int(outputs["take_steps"])
    # The graph sees a position in coarse steps, but closes it to the last fine one.
    closes = take != 0 and take == -units.signed_coarse(position)
    return Answer(bids, asks, -position if closes else units.fine(take), closes)


def _of_version_1(outputs: dict[str, Any], lot: int) -> Answer:
    """Every order is a lot, and a take is whole lots."""
    lots = [lot] * len(outputs["bids"])
    bids, asks = _quotes(outputs["bids"], lots), _quotes(outputs["asks"], lots)
    return Answer(bids, asks, int(outputs["take"]) * lot, closes=False)


def _quotes(prices: Any, sizes: Any) -> list[Quote]:
    quotes = map(Quote, prices.tolist(), sizes)
    return [quote for quote in quotes if abs(quote.ticks) < _NO_QUOTE]
