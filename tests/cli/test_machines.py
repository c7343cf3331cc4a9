"""Other people's machines: clusters, containers, code pages and damaged caches."""

import argparse
import json
import os
import signal
import subprocess

import pytest
from conftest import RMM, ROOT, free_port, run_rmm

from rmm_jax import load_config
from rmm_jax.calibration.synthetic import write_lobster
from rmm_jax.cli import cluster, output
from rmm_jax.support import devices, hardware

NO_FLAGS = argparse.Namespace(coordinator=None, num_processes=None, process_id=None)
SRUN = {
    "SLURM_JOB_ID": "7",
    "SLURM_STEP_NODELIST": "localhost",
    "SLURM_NTASKS": "4",
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
}
COMPARE = ("evaluate", "compare", "--policy", "at-best", "never-trade", "--events", "50")


def test_only_a_step_of_several_tasks_looks_for_peers():
    assert cluster.find(NO_FLAGS, SRUN)["num_processes"] == 4
    assert cluster.find(NO_FLAGS, SRUN | {"SLURM_PTY_PORT": "40123"}) is None
    assert cluster.find(NO_FLAGS, SRUN | {"SLURM_STEP_NUM_TASKS": "1"}) is None


@pytest.mark.parametrize(
    ("visible", "layout", "task", "cards"),
    [
        ("0,1,2,3", "1(x4)", 0, [0, 1, 2, 3]),
        ("0,1,2,3", "2(x2)", 1, [1, 3]),
        ("0,1,2,3", "4", 3, [3]),
        ("3", "4", 3, [0]),
    ],
)
def test_a_nodes_tasks_share_all_its_cards(visible, layout, task, cards, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    variables = SRUN | {"SLURM_STEP_TASKS_PER_NODE": layout, "SLURM_LOCALID": str(task)}
    assert cluster.find(NO_FLAGS, variables)["local_device_ids"] == cards


def test_waiting_for_peers_says_so_and_hears_ctrl_c():
    variables = os.environ | SRUN | {"JAX_COORDINATOR_PORT": str(free_port())}
    with subprocess.Popen([*RMM, *COMPARE], env=variables, stderr=subprocess.PIPE) as process:
        try:
            assert b"waiting until all 4" in process.stderr.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 128 + signal.SIGINT
        finally:
            process.kill()


@pytest.mark.parametrize(("status", "printed"), [(143, "requeue 7\n"), (0, ""), (2, "")])
def test_the_batch_script_requeues_after_the_time_limit(status, printed, tmp_path):
    for name, body in (("srun", f"exit {status}"), ("scontrol", 'echo "$@"')):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = SRUN | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", ROOT / "examples/slurm.sh"], env=variables, capture_output=True)
    assert (done.returncode, done.stdout.decode()) == (status, printed)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "150000 100000"}, 2),
        ({"pod/cpu.max": "300000 100000", "pod/task/cpu.max": "max 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": "0::/pod/task"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(hardware, "_CGROUPS", tmp_path)
    monkeypatch.setattr(hardware, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert hardware.cores() == cores


@pytest.mark.parametrize(("episodes", "cores", "used"), [(1000, 64, 4), (10**6, 2, 2)])
def test_evaluation_leaves_needless_devices_idle(episodes, cores, used, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: cores)
    monkeypatch.setattr(devices, "mesh", lambda count: count)
    assert devices.mesh_for(episodes, 256) == used


def test_a_legacy_code_page_and_a_truncated_cache(tmp_path):
    variables = {"PYTHONIOENCODING": "cp1252", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}

    def run(*words):
        return run_rmm(*words, env=variables, encoding="cp1252")

    assert "against p or tau" in run("evaluate", "--help").stdout
    tables = run(*COMPARE).stdout.splitlines()[:-1]
    assert any(line.startswith("at-best - never-trade") and "±" in line for line in tables)
    entries = [entry for entry in tmp_path.rglob("*") if entry.is_file()]
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert run(*COMPARE).stdout.splitlines()[:-1] == tables
    assert min(entry.stat().st_size for entry in entries if entry.exists()) > 100
    assert "damaged" not in run(*COMPARE).stderr


def test_double_precision_in_the_environment_changes_nothing(rmm, tmp_path):
    write_lobster(load_config(), "regime:30", 20_000, tmp_path)
    words = ("calibrate", "lobster", tmp_path, "--trim-minutes", 0, "--json")
    double = json.loads(run_rmm(*words, env={"JAX_ENABLE_X64": "1"}).stdout)
    assert double["regimes"]["tau"] == json.loads(rmm(*words)[1])["regimes"]["tau"]


def test_the_time_left_leaves_compiling_out(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(output.time, "monotonic", lambda: now[0])
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    output.start_logging()
    with output.progress("stage", 12, "steps") as advance:
        for seconds in (600, 11):
            now[0] += seconds
            advance(1)
    first, second = capsys.readouterr().err.splitlines()[:2]
    assert ("left" in first, "01:50 left" in second) == (False, True)
