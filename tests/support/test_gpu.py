"""The GPU path: the Pallas kernel, interpreted, and what the programs lower and compile to."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT

import rmm_jax as rmm
from rmm_jax.env import kernel_check
from rmm_jax.evaluation import batch
from rmm_jax.support import devices, hardware, jax_0_10, kernel
from rmm_jax.training import sharded

KEY = np.zeros(2, np.uint32)
EVERYTHING = {"maker.orders": 3, "maker.delay_seconds": 0.3, "market.cancellation": "shared"}
EVERYTHING |= {"belief.time_scales": [20, 60, 300], "belief.nodes": 4, "reward.calm_relief": 0.5}
EVERYTHING |= {"reward.markout": 3, "reward.carry": 1}
RECORDED = {"market.kind": "recorded", "market.tape": str(ROOT / "examples/tape")}
has_compiler = importlib.util.find_spec("jax_plugins") is not None


@pytest.fixture
def warnings(monkeypatch, caplog):
    monkeypatch.setattr(kernel_check, "_verdicts", {})
    kernel._warn_once.cache_clear()
    for module in (kernel, kernel_check):
        monkeypatch.setattr(module._log, "handlers", [caplog.handler])
    return caplog


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, EVERYTHING])
@pytest.mark.core
def test_the_kernel_gives_the_xla_paths_events_exactly(settings, warnings):
    config = rmm.load_config("default", settings | {"market.market_rate": 0.5})
    params = rmm.env_params(config, ["regime:5", "correlated"])
    plain, fused = (kernel_check.trial(replace(params, kernel=name)) for name in ("xla", "pallas"))
    assert plain.account.fills.sum() > 100 and plain.regime.number.max() > 2
    for one, other in zip(
        *(jax.tree.leaves((s.market, s.account)) for s in (plain, fused)), strict=True
    ):
        assert np.array_equal(one, other)
    assert not kernel_check.disagreement(plain, fused) and not warnings.text


@pytest.mark.slow
def test_the_variable_switches_a_comparison_and_changes_no_result(monkeypatch, warnings):
    def pnl():
        return rmm.compare(policies, config, "regime:60", episodes=20, events=200).pnl("B")

    config = rmm.load_config("default", {"market.warmup_events": 20})
    policies = {"B": rmm.load_policy("B")}
    expected = pnl()
    monkeypatch.setenv("RMM_KERNEL", "pallas")
    assert rmm.env_params(config, reward=None).kernel == "pallas"
    assert np.array_equal(pnl(), expected) and not warnings.text
    monkeypatch.setenv("RMM_KERNEL", "palas")
    with pytest.raises(rmm.InputError, match="did you mean 'pallas'"):
        pnl()


@pytest.mark.parametrize("fault", ["differs", "ZeroDivisionError"])
def test_a_kernel_that_is_wrong_or_fails_is_not_used(fault, monkeypatch, warnings):
    def broken(function, state, *rest):
        return state if fault == "differs" else 1 / 0

    monkeypatch.setattr(kernel, "in_one_kernel", broken)
    monkeypatch.setenv("RMM_KERNEL", "pallas")
    assert [rmm.env_params("default").kernel for _ in range(2)] == ["xla", "xla"]
    assert {record.message.count(fault) for record in warnings.records} == {1}
    assert len({id(record) for record in warnings.records}) == 1


@pytest.mark.slow
def test_odd_shapes_run_in_the_kernel_and_large_tables_beside_it(warnings):
    def turn(state, table, index):
        rows, total = state
        return jnp.stack([rows[1], rows[0] + table[index]]), total + rows.max(0).sum()

    state, index = (np.arange(30).reshape(5, 2, 3), np.arange(5)), np.array([2, 0, 1, 2, 0])
    for size, warned in ((3, False), (4, False), (999, True)):
        arguments = state, np.arange(size) + 7, index
        fused = jax.vmap(lambda *own: kernel.in_one_kernel(turn, *own), (0, None, 0))
        expected = jax.jit(jax.vmap(turn, (0, None, 0)))(*arguments)
        assert all(map(np.array_equal, jax.jit(fused)(*arguments), expected))
        assert ("shape (999,)" in warnings.text) == warned


def is_constant(value):
    made = getattr(value.owner, "operands", None)  # an argument's owner is a block, which has none
    return made is not None and all(map(is_constant, made))


def choices_on_data(operation):
    """Branches, and loops that do not just count."""
    bodies = [region.blocks[0].operations for region in operation.regions if region.blocks]
    own = operation.name in ("stablehlo.case", "stablehlo.if") and not is_constant(
        operation.operands[0]
    )
    if operation.name == "stablehlo.while":
        steps = [step.operation.name.removeprefix("stablehlo.") for step in bodies[0]]
        own = [step for step in steps if step != "constant"] != ["compare", "return"]
    return own + sum(choices_on_data(step.operation) for body in bodies for step in body)


def programs(monkeypatch, settings, name):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    if jax.__version__ != jax_0_10.RELEASE:  # a kernel is lowered for a named kind of card
        monkeypatch.setattr("jax._src.gpu_info.get_device_kind", lambda: "NVIDIA A100")
    mesh, config = devices.mesh(), rmm.load_config("published", settings)
    setup = rmm.training_setup(config, "C", axis=devices.AXIS)
    setup = replace(setup, env=replace(setup.env, kernel=name))
    state = sharded.initialiser.__wrapped__(mesh).eval_shape(KEY, setup, None)
    assert state.actors.action.shape == (4096,)
    yield sharded.chunk_runner.__wrapped__(mesh, 250), (state, setup)
    start, resume = batch.programs.__wrapped__(mesh)
    policy = rmm.load_policy("C", config)
    params = replace(rmm.env_params(config, "random", reward=None).for_policy(policy), kernel=name)
    play = start.eval_shape(None, params, KEY, np.arange(batch.lanes_per_device()), None)
    yield resume, (play, policy, params, np.int32(5000))


@pytest.mark.parametrize(
    ("settings", "name"), [({}, "xla"), (EVERYTHING, "pallas"), (RECORDED, "xla")]
)
def test_the_step_and_the_rollout_lower_for_cuda_with_no_remedy_for_a_cpu(
    settings, name, monkeypatch
):
    for waits, (program, arguments) in enumerate(programs(monkeypatch, settings, name)):
        lowered = program.trace(*arguments).lower(lowering_platforms=("cuda",))
        assert choices_on_data(lowered.compiler_ir().operation) == waits  # the rollout's one loop
        code = lowered.as_text()
        assert code.count("xla.gpu.triton") == (name == "pallas")
        code = "\n".join(line for line in code.splitlines() if "xla.gpu.triton" not in line)
        assert not re.search(r"callback|infeed|outfeed|f64|optimization_barrier", code)
        assert len(re.findall(r"tf\.aliasing_output|jax\.buffer_donor", code)) > 20


def benchmark(out, *words, **variables):
    command = [sys.executable, ROOT / "benchmarks/gpu.py", "--markets", "santa-fe", "--out", out]
    done = subprocess.run([*command, *words], env=os.environ | variables, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(out.read_text())


@pytest.mark.skipif(not has_compiler, reason="needs JAX's CUDA build, but no card")
def test_the_counts_of_the_compiled_programs(tmp_path):
    report = benchmark(tmp_path / "gpu.json", "--cards", "A100", CUDA_VISIBLE_DEVICES="")
    for row in report["counts"]:
        assert (row["host_waits"], row["outside_graphs"]) == (row["work"] == "rollout", 0)
        most = 2 if row["work"] == "rollout" else 150
        assert row["kernel"] == "xla" or row["kernels"] <= most * row["units"]


@pytest.mark.card
@pytest.mark.skipif(not (has_compiler and hardware.nvidia_cards()), reason="needs an NVIDIA card")
def test_a_card_agrees_with_the_cpu(tmp_path):
    variables = {"JAX_PLATFORMS": "cuda,cpu", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    report = benchmark(tmp_path / "gpu.json", "--time", "256", "--cards", **variables)
    assert [row["against_cpu"] for row in report["timings"]] == [""] * 4
