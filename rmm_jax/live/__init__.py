"""A policy outside the simulator (docs/live.md). Nothing that this module offers imports JAX."""

from rmm_jax.live.guards import Guards
from rmm_jax.live.quoter import Cancel, Place, Quoter, Take

__all__ = ["Cancel", "Guards", "Place", "Quoter", "Take"]
