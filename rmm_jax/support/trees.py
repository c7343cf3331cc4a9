"""Working with whole pytrees."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

_T = TypeVar("_T")
_unregistered: ContextVar[list[type] | None] = ContextVar("unregistered", default=None)


def select(condition: Array, if_true: _T, if_false: _T) -> _T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def chosen(index: Any, options: Mapping[int, _T]) -> _T:
    """`options[index]`, where the index may be traced."""
    if isinstance(index, int):
        return options[index]
    (_, found), *rest = options.items()
    for number, option in rest:
        found = select(index == number, option, found)
    return found


def swapped(items: Sequence[_T], index: Any) -> list[_T]:
    """With the first item and that at `index`, which may be traced, in each other's place."""
    result = [chosen(index, dict(enumerate(items)))]
    for number in range(1, len(items)):
        if isinstance(index, int):
            result.append(items[0 if index == number else number])
        else:
            result.append(select(index == number, items[0], items[number]))
    return result


def update_where(condition: Array, changed: _T, old: _T) -> _T:
    """`select`, with no work for the leaves that were left alone."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), changed, old)


def zero_unless(condition: Array, tree: _T) -> _T:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, 0), tree)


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
        waiting = _unregistered.get()
        if waiting is None:
            jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))
        else:
            waiting.append(dataclass(frozen=True)(cls))


@contextmanager
def parts_registered_later() -> Iterator[None]:
    """Unpickling makes a class bare, and only then gives it its fields."""
    waiting: list[type] = []
    token = _unregistered.set(waiting)
    try:
        yield
    finally:
        _unregistered.reset(token)
        for kind in waiting:
            jax.tree_util.register_dataclass(kind)
