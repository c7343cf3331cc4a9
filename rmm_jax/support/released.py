"""A bridge for programs that were written when `Quotes` and a `View` were named tuples.

Nothing in the package uses it. `env/released.py` has the other bridges.
"""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import jax.numpy as jnp


class FormerTuple:
    """Unpacks, indexes and compares as the tuple of `_fields`, whatever has been added since."""

    _fields: ClassVar[tuple[str, ...]]

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple | FormerTuple) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(*values)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)


class FormerPair(FormerTuple):
    """JAX also took a pair of numbers for an array."""

    def __jax_array__(self) -> Any:

        return jnp.asarray(tuple(self))
