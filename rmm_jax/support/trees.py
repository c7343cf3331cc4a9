"""Working with whole pytrees."""

from collections.abc import Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

_T = TypeVar("_T")


def select(condition: Array, if_true: _T, if_false: _T) -> _T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def signature(tree: Any) -> Hashable:
    """Equal for pytrees that compile to the same program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
