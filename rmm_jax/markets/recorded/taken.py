"""What the maker has taken from a tape. The tape still shows it, so it has to be remembered."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.queue import Levels

PRICES = 8  # on each side


class Taken(NamedTuple):
    """From one side of the book, as int[PRICES] each. An entry with no shares is free."""

    heights: Array
    shares: Array

    def at(self, height: Array) -> Array:
        return jnp.sum(jnp.where(self.heights == height, self.shares, 0), dtype=jnp.int32)

    def within(self, levels: Levels) -> "Taken":
        """No more can be gone than the book holds, so a price is forgotten when its level goes."""
        return self._replace(
            shares=jnp.minimum(self.shares, jax.vmap(levels.size_at)(self.heights))
        )

    def plus(self, height: Array, shares: Array) -> "Taken":
        """Into this price's entry, or else a free one, or else the farthest from the touch."""
        free = self.shares == 0
        same_price = ~free & (self.heights == height)
        farthest = jnp.argmin(self.heights)
        entry = jnp.where(free.any(), jnp.argmax(free), farthest)
        entry = jnp.where(same_price.any(), jnp.argmax(same_price), entry)
        chosen = (jnp.arange(PRICES) == entry) & (shares > 0)
        return Taken(
            heights=jnp.where(chosen, height, self.heights),
            shares=jnp.where(chosen, self.at(height) + shares, self.shares),
        )


def nothing_taken() -> Taken:
    return Taken(heights=jnp.zeros(PRICES, jnp.int32), shares=jnp.zeros(PRICES, jnp.int32))
