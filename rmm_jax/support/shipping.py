"""Sending work to another process, with whatever of the user's own code it needs."""

import dataclasses
import functools
import hashlib
import io
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle
import jax

from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import parts_registered_later

_T = TypeVar("_T")
_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = ("exchange_calendars", "jax", "jaxlib", "numba", "numpy", "polars")
_one_at_a_time = threading.RLock()  # cloudpickle has one list of modules for all threads


class WithCode(Generic[_T]):
    """A value that may hold the user's functions and classes, such as a policy.

    Those travel whole, and not by name, since a worker may lack their file or hold an old copy.
    Installed code goes by name, so the worker checks that the value has the same digest there.
    It unpacks each value once, so that JAX knows its functions again and compiles them once.
    """

    def __init__(self, value: _T, digest_of: Callable[[_T], str]) -> None:
        self.value, self._digest_of = value, digest_of

    @functools.cached_property
    def digest(self) -> str:
        return self._digest_of(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self._packed,)

    @functools.cached_property
    def _packed(self) -> bytes:
        packed = io.BytesIO()
        pickler = _Pickler(packed)
        with _users_modules_by_value():
            pickler.dump((self.value, self._digest_of, self.digest))
            pickler.dump(list(pickler.pytrees))
        return packed.getvalue()


@functools.cache
def release() -> str:
    """A digest of this package's code, and of the versions of the libraries that compute for it."""
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    for file in sorted(_PACKAGE.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


class _Pickler(cloudpickle.Pickler):
    """Notes the dataclasses that are pytrees: a copy of a class is not known to JAX."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.pytrees: list[type] = []

    def reducer_override(self, value: Any) -> Any:
        is_an_instance = dataclasses.is_dataclass(value) and not isinstance(value, type)
        if is_an_instance and not jax.tree_util.all_leaves([value]):
            self.pytrees.append(type(value))
        return super().reducer_override(value)


def _unpacked(packed: bytes) -> WithCode[Any]:
    with _one_at_a_time:
        return _unpacked_once(packed)


@functools.lru_cache(maxsize=64)
def _unpacked_once(packed: bytes) -> WithCode[Any]:
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    with parts_registered_later():
        (value, digest_of, senders_digest), pytrees = unpickler.load(), unpickler.load()
    for kind in pytrees:
        with suppress(ValueError):  # JAX knows it already
            jax.tree_util.register_dataclass(kind)
    unpacked = WithCode(value, digest_of)
    if unpacked.digest != senders_digest:
        raise InputError(
            "a policy computes something else on a worker than here, as when it has an older copy "
            "of an installed package; install the same on all, and restart the workers"
        )
    return unpacked


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    with _one_at_a_time:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = {
            module
            for name, module in list(sys.modules.items())
            if name not in already and _is_the_users(name, module)
        }
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _is_the_users(name: str, module: object) -> bool:
    """It is plain Python that was not installed."""
    if not isinstance(module, ModuleType) or name.partition(".")[0] == _PACKAGE.name:
        return False
    file = vars(module).get("__file__") or ""
    return module.__name__ == name and file.endswith(".py") and not file.startswith(_installed())


@functools.cache
def _installed() -> tuple[str, ...]:
    return sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
