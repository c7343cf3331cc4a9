"""Telling whether a policy still computes what it did, whatever it is called."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Record
from rmm_jax.markets.orders import as_quotes
from rmm_jax.policies.fair import in_ticks
from rmm_jax.policies.policy import Policy
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.digests import program_digest
from rmm_jax.support.errors import InputError

_FLAGS = ("warm", "event", "moved", "decides", "last")


@in_32_bits
def fingerprint(policy: Policy, config: Config) -> str:
    """It covers the policy's numbers and its traced code, with any helpers, globals and data."""
    arguments = _arguments(policy, config)
    # Where a value goes shows only in the names of the fields, which a program lacks.
    fields = [
        path
        for path, _ in jax.tree.leaves_with_path(jax.eval_shape(lambda *a: _act(*a), *arguments))
    ]
    parts = program_digest(_act, *arguments), fields, policy.sensor.depth, policy.origin
    digest = hashlib.sha256(repr(parts).encode())
    for leaf in jax.tree.leaves(arguments[0]):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()


def fingerprints(policies: Mapping[str, Policy], config: Config) -> str:
    return repr({name: fingerprint(policy, config) for name, policy in policies.items()})


def refuse_hidden_code(policies: Mapping[str, Policy], config: Config) -> None:
    """Of a callback, a program shows only the name."""
    for name, policy in policies.items():
        program = jax.make_jaxpr(lambda *inputs: _act(*inputs))(*_arguments(policy, config))
        if re.search(r"\b(pure|io)_callback\[", str(program)):
            raise InputError(
                f"{name} calls back into Python, where a change of its code or its model could not "
                "be seen, so it cannot be resumed"
            )


def _act(policy: Policy, view: View, record: Record, key: Any) -> Any:
    """Every function of the policy, once."""
    memory, quotes = policy.act(policy.params, policy.memory, view, key)
    sensor = policy.sensor
    sensed = sensor.after_event(sensor.start(), record)
    sensed = sensor.after_decision(sensor.after_trade(sensed, record.trade), record.decides)
    shown = [part.show(sensed[name]) for name, part in sensor.parts.items()]
    return memory, as_quotes(quotes), sensed, shown


def _arguments(policy: Policy, config: Config) -> tuple[Any, ...]:
    orders = config.maker.orders
    view = policy.sensor.shape(orders, config.signal.names, config.market.depth)
    arrays = jax.tree.map(jnp.asarray, in_ticks(policy, 1))
    return arrays, view, _any_record(orders), np.zeros(2, np.uint32)


def _any_record(orders: int) -> Record:
    needed = [name for name in Record._fields if name not in Record._field_defaults]
    fields: dict[str, Any] = {n: np.False_ if n in _FLAGS else np.int32(0) for n in needed}
    by_order = np.zeros(() if orders == 1 else orders, np.int32)
    fields.update(fill=by_order, price=by_order)
    return Record(**fields)
