"""Catching users' code as it reads what a view does not hold."""

import functools
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
from jax.extend.core import Literal

from rmm_jax.maker.view import View
from rmm_jax.support.errors import InputError

_ON_REQUEST = {
    **dict.fromkeys(("signals", "has_signal", "signal_age"), "on a tape, give --signal NAME=FILE"),
    **dict.fromkeys(("time_of_day", "time_left"), "give the policy a Sensor(clock=True)"),
    **dict.fromkeys(
        ("book", "shares", "position", "pnl", "entry_price"), "give the policy a Sensor(exact=True)"
    ),
}
_log = logging.getLogger(__name__)


@contextmanager
def careful_reading(view: View) -> Iterator[None]:
    """JAX gives the last entry for an index past the end, and None's errors name no remedy."""
    try:
        with _checked_indices():
            yield
    except IndexError as error:
        raise InputError(f"{error}. {how_to_see_deeper(view)}") from error
    except KeyError as error:
        if not (names := list(getattr(view, "signals", ()))) or error.args[0] in names:
            raise
        raise InputError(f"there is no signal {error}, only {', '.join(names)}") from error
    except (AttributeError, TypeError) as error:
        owner, name = getattr(error, "obj", None), getattr(error, "name", "")
        if isinstance(owner, View) and name in _ON_REQUEST:
            raise InputError(f"{error}: {_ON_REQUEST[name]}") from error
        hints = _why_a_field_is_none(view)
        if not hints or "NoneType" not in str(error):
            raise
        raise InputError(". ".join([str(error), *hints])) from error


def _why_a_field_is_none(view: View) -> list[str]:
    hints = []
    if view.recent is None:
        hints.append(
            "view.recent is None unless it is asked for: give the policy "
            "sensor=Sensor(belief_model(), recent=True), or a stage the feature group 'recent'"
        )
    if view.bid.price is None:
        hints.append("An order's price and size are None without a Sensor(exact=True)")
    return hints


def how_to_see_deeper(view: View) -> str:
    return (
        f"A view's depths end at depths[{view.bid.depths.shape[0] - 1}]; for more, raise "
        "agent.depth, or give the policy a Sensor(depth=...). Its book has market.depth levels"
    )


def computes_an_index_of_depths(function: Callable[[View], Any], view: View) -> bool:
    """Such an index cannot be checked until the episode runs."""
    program = jax.make_jaxpr(function)(view).jaxpr
    traced = jax.tree.unflatten(jax.tree.structure(view), program.invars)
    varying = set(program.invars)
    for step in program.eqns:
        inputs = [None if isinstance(var, Literal) else var for var in step.invars]
        looks_up = step.primitive.name in ("dynamic_slice", "gather")
        if looks_up and inputs[0] in (traced.bid.depths, traced.ask.depths):  # noqa: SIM102
            if not varying.isdisjoint(inputs[1:]):
                return True
        if not varying.isdisjoint(inputs):
            varying.update(step.outvars)
    return False


def _checked_indices() -> AbstractContextManager[Any]:
    """JAX keeps this check in a private module, which any release may change."""
    try:
        from jax._src.config import check_static_indices
    except ImportError:
        _warn_of_unchecked_indices()
        return nullcontext()
    return check_static_indices(True)


@functools.cache
def _warn_of_unchecked_indices() -> None:
    _log.warning(
        "with JAX %s, a policy that reads past the end of an array is not refused, and gets the "
        "last entry",
        jax.__version__,
    )
