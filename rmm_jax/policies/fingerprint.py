"""Telling whether a policy still computes what it did, whatever it is called."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Record
from rmm_jax.markets.orders import as_quotes
from rmm_jax.policies.policy import Policy
from rmm_jax.support.digests import program_digest

_FLAGS = ("warm", "event", "moved", "decides", "last")


def fingerprint(policy: Policy, config: Config) -> str:
    """It covers the policy's numbers and its traced code, with any helpers, globals and data."""
    orders = config.maker.orders

    def decide(policy: Policy, view: View, record: Record, key: Any) -> Any:
        memory, quotes = policy.act(policy.params, policy.memory, view, key)
        sensor = policy.sensor
        sensed = sensor.after_event(sensor.start(), record)
        sensed = sensor.after_decision(sensor.after_trade(sensed, record.trade), record.decides)
        shown = [part.show(sensed[name]) for name, part in sensor.parts.items()]
        return memory, as_quotes(quotes), sensed, shown

    view = policy.sensor.shape(orders, config.signal.names, config.market.depth)
    arrays = jax.tree.map(jnp.asarray, policy)
    program = program_digest(decide, arrays, view, _any_record(orders), np.zeros(2, np.uint32))
    sensor = policy.sensor
    digest = hashlib.sha256(repr((program, sensor.depth, policy.origin)).encode())
    # Where a value goes shows only in the names of the fields, which a program lacks.
    returned = jax.eval_shape(decide, arrays, view, _any_record(orders), np.zeros(2, np.uint32))
    digest.update(repr([path for path, _ in jax.tree.leaves_with_path(returned)]).encode())
    for leaf in jax.tree.leaves(arrays):
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
    return digest.hexdigest()


def _any_record(orders: int) -> Record:
    needed = [name for name in Record._fields if name not in Record._field_defaults]
    fields: dict[str, Any] = {n: np.False_ if n in _FLAGS else np.int32(0) for n in needed}
    by_order = np.zeros(() if orders == 1 else orders, np.int32)
    fields.update(fill=by_order, price=by_order)
    return Record(**fields)
