"""Working with whole pytrees."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

_T = TypeVar("_T")


def select(condition: Array, if_true: _T, if_false: _T) -> _T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def update_where(condition: Array, changed: _T, old: _T) -> _T:
    """`select`, with no work for the leaves that were left alone."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), changed, old)


def as_arrays(tree: _T) -> _T:
    return jax.tree.map(jnp.asarray, tree)


def signature(tree: Any) -> Hashable:
    """Equal for pytrees that compile to the same program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)


@dataclass_transform(frozen_default=True)
class Part:
    """Each subclass becomes a frozen dataclass and a pytree, so its fields are traced."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


def with_extras(cls: type[_T]) -> type[_T]:
    """Lets a subclass of a named tuple take further fields, by keyword only.

    They are read as attributes and traced like the rest, but are no items of the tuple, so code
    that unpacks it goes on working as more are added.
    """
    own: Any = cls
    fields = own._fields

    def new(kind: type, *values: Any, **named: Any) -> Any:
        items = {name: named.pop(name) for name in fields if name in named}
        made = own.__base__.__new__(kind, *values, **items)
        vars(made).update((name, value) for name, value in named.items() if value is not None)
        return made

    def flatten(made: Any) -> tuple[list[Any], tuple[str, ...]]:
        extras = dict(sorted(vars(made).items()))
        named = (made._asdict() | extras).items()
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in named], tuple(extras)

    def unflatten(extras: tuple[str, ...], values: Any) -> Any:
        made = own._make(values[: len(fields)])
        vars(made).update(zip(extras, values[len(fields) :], strict=True))
        return made

    own.__new__ = new
    own._replace = lambda made, **changes: own(**made._asdict() | vars(made) | changes)
    jax.tree_util.register_pytree_with_keys(own, flatten, unflatten)
    return cls
