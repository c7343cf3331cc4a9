"""Choosing between whole pytrees."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

_T = TypeVar("_T")


def select(condition: Array, if_true: _T, if_false: _T) -> _T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
