"""Every operation that is translated gives JAX's answer, on hard values and in any combination."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from jax import lax

from rmm_jax.live import splitting
from rmm_jax.live.exported import SplitSession
from rmm_jax.live.graph import Graph, Tensor, Unsupported, model_of
from rmm_jax.live.packing import packed
from rmm_jax.live.translation import RULES, call
from rmm_jax.support.compiler import jit_for

pytestmark = pytest.mark.core  # the oldest JAX has other primitives

FLOATS = [0, 1e-18, 1e-8, 1e-3, 0.1, 0.49999997, 0.5, 1, 1.5, 2, 2.5, 3, 7, 20, 49, 80, 127.5, 128]
FLOATS += [256, 1e4, 2**23 + 1, 2**24, 2**31 - 128, 2**31, 3e9, 1e18, 3e38, np.inf, np.nan]
INTEGERS = [0, 1, 2, 3, 4, 5, 7, 31, 32, 100, 128, 255, 46341, 2**24 + 1, 2**30, 2**31 - 1]
HARD = {
    "f": np.array([*FLOATS, *(-float(x) for x in FLOATS)], np.float32),
    "i": np.array([*INTEGERS, *(-x for x in INTEGERS), -(2**31)], np.int32),
    "b": np.array([False, True]),
    "n": np.array([0, 1, 2, 3, 100, 127, -1, -2, -100, -128], np.int8),
    "u": np.array([0, 1, 2, 3, 100, 128, 255], np.uint8),
}
TABLE = np.arange(20, dtype=np.int32).reshape(4, 5) * 3


def cast_to(dtype):
    return lambda x: x.astype(dtype)


# A function, and each list of types that it is tried on: every combination of their hard values.
ON_ENTRIES = {
    **{f.__name__: (f, "ff ii nn uu") for f in (lax.add, lax.sub, lax.mul, lax.div, lax.rem)},
    **{f.__name__: (f, "ff ii bb uu") for f in (lax.max, lax.min, lax.eq, lax.ne)},
    **{f.__name__: (f, "ff ii bb") for f in (lax.lt, lax.le, lax.gt, lax.ge)},
    **{f.__name__: (f, "ii bb nn") for f in (lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor)},
    **{f.__name__: (f, "f i n") for f in (lax.neg, lax.abs, lax.sign, lax.square)},
    **{f.__name__: (f, "f") for f in (lax.floor, lax.ceil, lax.is_finite, lax.round)},
    **{
        f"to {t}": (cast_to(t), "f i b n u") for t in ("int32", "float32", "bool", "int8", "uint16")
    },
    "not": (lax.bitwise_not, "i b u"),
    "round to even": (jnp.round, "f"),
    "floor_divide": (jnp.floor_divide, "ff ii"),
    "mod": (jnp.mod, "ff ii"),
    "by constants": (lambda x: (x / 7, x / 0, x // 7, x // -1, x // 0, x % 3, x % 0), "f i"),
    "by a table": (lambda x: lax.div(x, np.resize(np.int32([2, 0, -1]), x.shape)), "i"),
    "neutral": (lambda x: (x + 0, 0 - x, x * 1, 1 / x, x * 0), "f i"),
    "shift": (lambda x: (x >> 0, x >> 1, x >> 10, x >> 30), "i"),
    "integer_pow": (lambda x: [lax.integer_pow(x, n) for n in (0, 1, 2, 3, 6)], "f i"),
    "clamp": (lax.clamp, "fff iii"),
    "where": (jnp.where, "bff bii bbb bnn"),
    "select_n": (lambda which, x: lax.select_n(which, x, -x, x + 1), "ii"),
    "vmapped switch": (jax.vmap(lambda n, x: lax.switch(n, [jnp.abs, jnp.negative], x)), "if"),
    "leaky": (lambda x: (jax.nn.leaky_relu(x, 0.1), jnp.where(x >= 1, x, 0.1 * x)), "f"),
    "copies": (lambda x: lax.optimization_barrier(lax.stop_gradient(jnp.copy(x))), "f"),
}
# These round differently in each library.
ROUNDED = {
    **{f.__name__: (f, "f") for f in (lax.exp, lax.expm1, lax.log, lax.log1p, lax.logistic)},
    **{f.__name__: (f, "f") for f in (lax.tanh, lax.erf, lax.sin, lax.cos, lax.sqrt, lax.rsqrt)},
    "log1p of whole numbers": (jnp.log1p, "i b"),
    "pow": (lax.pow, "ff fi"),
    "negative powers": (lambda x: (x**-1, x**-2), "f"),
    "softplus": (jax.nn.softplus, "f"),
}
# Of a 4 × 5 table of hard values, and four hard indices.
ON_TABLES = {
    "max": lambda x, i: (x.max(), x.max(0), x.max(1), x[0, :2].max()),
    "min": lambda x, i: (x.min(), x.min(0), x.min(1), x[0, :2].min()),
    "argmax": lambda x, i: (x.argmax(), x.argmax(0), x.argmax(1), x[0, :2].argmax()),
    "argmin": lambda x, i: (x.argmin(), x.argmin(0), x.argmin(1), x[0, :2].argmin()),
    # A runtime has other code for single numbers, and for one against many.
    "singles": lambda x, i: [f(x[0, 0], y) for f in (lax.max, lax.min) for y in (x[0, 1], x)],
    "one against many": lambda x, i: (lax.max(x, x[0, 0]), lax.min(x, x[0, 0]), x[0, 0].clip(0, 1)),
    "any": lambda x, i: (x.any(), x.any(0), x.all(), x.all(1)),
    "shapes": lambda x, i: (x.T, x[::-1], x[1:, ::2], lax.reshape(x, (20,), (1, 0)), x[:, None]),
    "parts": lambda x, i: (jnp.split(x, [0, 3]), jnp.unstack(x), jnp.stack([x, x[::-1]], 1)),
    "empty": lambda x, i: (jnp.concatenate([x[:0], x, x[:1]]), x[:0].sum(0), x[:0] + x[:0]),
    "broadcast": lambda x, i: jnp.broadcast_to(x[0], (2, 3, 5)),
    "pad": lambda x, i: (jnp.pad(x, 1), lax.pad(x, x[0, 0], [(-1, 2, 0), (1, -2, 1)])),
    "index": lambda x, i: (x[i[0]], x[i[0], i[1]], lax.dynamic_slice(x, i[:2], (2, 3))),
    "gather": lambda x, i: (x[i], x[:, i], x[i, i[::-1]], x[0][i], jnp.asarray(TABLE)[i]),
    "clip": lambda x, i: (x.at[i].get(mode="clip"), jnp.take(x, i, 1, mode="wrap")),
    "fill": lambda x, i: (jnp.take(x, i), x.at[i, i].get(mode="fill", fill_value=1)),
    "along": lambda x, i: jnp.take_along_axis(x, i[:, None], 1),
    "switch": lambda x, i: lax.switch(i[0], [lambda: x[0], lambda: x[1], lambda: x[2]]),
    "cond": lambda x, i: lax.cond(i[0] > 0, lambda: x, lambda: x[::-1]),
}
# The order of a sum or product of floats is free, so theirs are of values that never round.
SUMS = {
    "sum": lambda x, i: (x.sum(), x.sum(0), x.sum(1), x[0].sum()),
    "prod": lambda x, i: (x.prod(0), x.prod(1), x[:2, :2].prod()),
    "cumsum": lambda x, i: (x.cumsum(0), lax.cumsum(x[0], reverse=True)),
    "dot": lambda x, i: (x @ x.T, x[0] @ x[1], x @ x[0], x[:, 0] @ x, jnp.outer(x[0], x[1])),
}
EXACT_FLOATS = np.float32([0, 0.5, -0.5, 1, -1, 2, -2, 4, 8, 16, np.inf, -np.inf, np.nan])


def exported(function, *examples):
    """As a function of arrays, which gives the results and whether a NaN was hidden.

    The quoter's copy of the graph must give the very same.
    """
    graph = Graph()
    inputs = [Tensor(f"x{k}", x.dtype, x.shape) for k, x in enumerate(examples)]
    results, hid_a_nan = call(graph, function, *inputs)
    outputs = {f"y{k}": y for k, y in enumerate([*jax.tree.leaves(results), hid_a_nan])}
    graph, outputs = packed(graph, outputs)
    model = model_of(graph.finished("test", inputs, outputs, keep_inputs=True))
    session = onnxruntime.InferenceSession(model)
    quoters = SplitSession(splitting.split(graph, inputs, outputs))

    def run(*arguments):
        named = {f"x{k}": np.asarray(x) for k, x in enumerate(arguments)}
        *ys, hid = session.run(None, named)
        for theirs, ours in zip([*ys, hid], quoters.run(named).values(), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)
        return ys, bool(hid)

    return run


def faults(functions, draws, tolerance=0.0):
    """Those of the named functions that differ from JAX, which compiles them as one program."""
    together = jit_for(lambda *xs: {name: f(*xs) for name, f in functions.items()}, brief=True)
    runs = {name: exported(function, *draws[0]) for name, function in functions.items()}
    found = {}
    for arguments in draws:
        for name, theirs in together(*arguments).items():
            ours, _ = runs[name](*arguments)
            for given, expected in zip(ours, map(np.asarray, jax.tree.leaves(theirs)), strict=True):
                assert (given.dtype, given.shape) == (expected.dtype, expected.shape), name
                # Below 1.2e-38 JAX has only zero on a CPU.
                wrong = ~np.isclose(given, expected, tolerance, 1.2e-38, equal_nan=True)
                if wrong.any():
                    inputs = [x[wrong][:4] if x.shape == wrong.shape else x for x in arguments]
                    found[name] = f"{inputs} give {given[wrong][:4]}, not {expected[wrong][:4]}"
    return found


def every_combination(types):
    return [x.ravel() for x in np.meshgrid(*(HARD[letter] for letter in types))]


def drawn_tables(values):
    draw = np.random.default_rng(0)
    indices = np.concatenate([HARD["i"], np.tile(np.arange(-6, 7, dtype=np.int32), 4)])
    for _ in range(200):
        few = draw.choice(values, draw.integers(1, 8))  # so that there are ties, and clean tables
        yield draw.choice(few, (4, 5)), draw.choice(indices, 4)


@pytest.mark.parametrize(("table", "tolerance"), [(ON_ENTRIES, 0), (ROUNDED, 2e-6)])
def test_each_operation_on_every_combination_of_hard_values(table, tolerance, monkeypatch):
    monkeypatch.setattr(splitting, "MOST_ENTRIES", len(HARD["i"]) ** 2)  # so that they are steps
    found = {}
    for types in sorted({types for _, lists in table.values() for types in lists.split()}):
        functions = {f"{n} {types}": f for n, (f, lists) in table.items() if types in lists.split()}
        found |= faults(functions, [every_combination(types)], tolerance)
    assert not found, "\n".join(f"{name}: {fault}" for name, fault in found.items())


@pytest.mark.parametrize("letter", "fibn")
def test_reductions_and_indices_on_drawn_tables(letter):
    assert not faults(ON_TABLES, list(drawn_tables(HARD[letter])))


@pytest.mark.parametrize("values", [EXACT_FLOATS, HARD["i"]], ids=["floats", "integers"])
def test_sums_and_products_on_drawn_tables(values):
    assert not faults(SUMS, list(drawn_tables(values)))


def test_no_rule_is_left_untried():
    def primitives(jaxpr):
        for step in jaxpr.eqns:
            yield step.primitive.name
            for inner in jax.extend.core.jaxprs_in_params(step.params):
                yield from primitives(inner)

    programs = [
        jax.make_jaxpr(function)(*(HARD[letter][:2] for letter in lists.split()[0]))
        for function, lists in (ON_ENTRIES | ROUNDED).values()
    ]
    programs += [jax.make_jaxpr(f)(TABLE, TABLE[:, 0]) for f in (ON_TABLES | SUMS).values()]
    tried = {name for program in programs for name in primitives(program.jaxpr)}
    assert RULES.keys() - tried <= {"stack", "unstack"}  # which the oldest JAX may not have


def drawn_program(seed):
    """Forty steps on single numbers, as a view is computed, for packing to join."""
    steps = [jnp.add, jnp.subtract, jnp.floor_divide, jnp.mod, jnp.maximum, jnp.minimum]
    steps += [
        lambda a, b: jnp.where(a > b, a, 3),
        lambda a, b: (a / b).astype(int),
        lambda a, b: jnp.stack([a, b, jnp.int32(2)]).sum(),
        lambda a, b: jnp.stack([a, b, a * b])[b],
    ]

    def program(x):
        draw, numbers = random.Random(seed), list(x)
        for _ in range(40):
            numbers.append(draw.choice(steps)(*draw.choices(numbers, k=2)))
        return jnp.stack(numbers)

    return program


def test_drawn_programs_of_single_numbers():
    draw = np.random.default_rng(0)
    programs = {f"seed {seed}": drawn_program(seed) for seed in range(4)}
    assert not faults(programs, [[draw.choice(HARD["i"], 8)] for _ in range(200)])


@pytest.mark.parametrize(
    ("function", "hides"),
    [
        (lambda x: x[0].astype(int) + 1, True),
        (lambda x: jnp.asarray(TABLE)[x.argmax()], True),
        (lambda x: jnp.where(x[1] > 0, x[0].astype(int), 5), True),
        (lambda x: jnp.where(x[0] > 0, x[0].astype(int), 5), False),
        (lambda x: jnp.where(x > 0, x.astype(int) // 2, 5).sum(), False),
        (lambda x: lax.cond(x[1] < 0, lambda: x[0].astype(int), lambda: 5), False),
        (lambda x: x[1].astype(int), False),
    ],
)
def test_a_nan_that_becomes_a_whole_number_is_noticed_only_if_it_is_used(function, hides):
    run = exported(function, np.float32([0, 0]))
    assert run(np.float32([np.nan, 1]))[1] == hides
    assert not run(np.float32([2, 1]))[1]


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.median(x), r"operation sort, in median, at .*test_operators.py:\d+"),
        (lambda x: x >> x, "shift_right_arithmetic unless it is by a constant"),
        (lambda x: x >> -1, "shift_right_arithmetic unless it is by a constant"),
        (lambda x: x.astype(jnp.float16), "convert_element_type with float16"),
        (lambda x: x.astype(jnp.uint32), "convert_element_type with uint32"),
        (lambda x: lax.reduce_or(x, [0]), "reduce_or on the bits of integers"),
        (lambda x: jnp.einsum("ab,ab->a", x[:, None] + x, x[:, None] - x), "in a batch"),
        (lambda x: x + jax.random.randint(jax.random.key(0), (), 0, 2), "random"),
    ],
)
def test_the_rest_is_refused_by_its_own_name(function, name):
    with pytest.raises(Unsupported, match=name):
        exported(function, np.int32([1, 2]))
