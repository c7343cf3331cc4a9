"""A digest of what a function computes, taken from its traced program."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr


def program_digest(function: Callable[..., Any], *arguments: Any) -> str:
    program = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(program)).encode())
    _add_constants(digest, program)
    return digest.hexdigest()[:16]


def _add_constants(digest: Any, program: Any) -> None:
    """The printed program leaves out the values of its arrays."""
    for constant in getattr(program, "consts", ()):
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    for equation in program.eqns:
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr):
                _add_constants(digest, inner)
