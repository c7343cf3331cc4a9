"""The compiler's options: they must give right sums, and never cost a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmm_jax as rmm
from rmm_jax.support import compiler


@pytest.mark.core
def test_long_sums_are_right():
    rows = np.zeros((32_769, 3), np.float32)
    rows[:, 0] = np.arange(len(rows))
    sums = rmm.jit(jax.vmap(lambda row: jnp.sum((jnp.eye(3) @ row) ** 2)))(rows)
    assert sums[-1] == 2**30
    assert np.array_equal(sums, rows[:, 0] ** 2)


def test_a_release_that_was_never_tested_runs_plain_and_in_silence(monkeypatch, caplog):
    assert jax.__version__ in compiler.TESTED
    monkeypatch.setattr(jax, "__version__", "0.99.0")
    for options in (compiler.xla_options(whole_loops=True), compiler.xla_options(hasty=True)):
        assert options == {"xla_cpu_experimental_ynn_fusion_type": ""}
    assert rmm.jit(lambda x: x + 1, whole_loops=True)(1) == 2 and not caplog.text
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not compiler.xla_options()


@pytest.mark.parametrize("batch", [256, 32_769])
def test_gradients_agree_with_double_precision(batch):
    policy = rmm.load_policy("B")
    agent, weights, rng = policy.act, policy.params, np.random.default_rng(0)
    features = rng.uniform(0, 1, (batch, len(agent.feature_names)))
    target = rng.dirichlet(np.ones(agent.settings.atoms), (batch, len(agent.actions)))

    def loss(weights, features, target):
        return -jnp.mean(jnp.sum(target * jax.nn.log_softmax(agent.logits(weights, features)), -1))

    def gradient(kind):
        arguments = jax.tree.map(lambda x: np.asarray(x, kind), (weights, features, target))
        leaves = jax.tree.leaves(rmm.jit(jax.grad(loss))(*arguments))
        return np.concatenate([np.ravel(leaf) for leaf in leaves])

    with jax.enable_x64():
        exact = gradient(np.float64)
    assert exact.dtype == np.float64
    assert np.linalg.norm(gradient(np.float32) - exact) < 2e-4 * np.linalg.norm(exact)
