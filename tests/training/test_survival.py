"""Real processes: kills, signals, a full disk, and two hosts."""

import json
import os
import signal
import subprocess
import time

import pytest
from conftest import RMM, free_port, run_rmm

from rmm_jax.support.files import read_csv

# Stage C alone, so that the bandit is in play. The replay is full after 20 steps, and the pool is
# refreshed every few. Neither size divides evenly between two devices.
TRAIN = [
    *("train", "--stage", "C", "--config", "smoke", "--no-summary", "--C.warm_start", "false"),
    *("--training.envs", "67", "--training.batch", "33", "--training.replay", "1000"),
    *("--bandit.refresh_episodes", "20", "--C.steps", "600", "--training.validations", "2"),
]
ALWAYS_SAVE = ["--training.checkpoint_seconds", "0"]


@pytest.fixture
def launch():
    started = []

    def start(*words, wrapper=(), **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([*wrapper, *RMM, *map(str, words)], **pipes, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def on_two_hosts(launch, *words, devices=(1, 1)):
    flags = ("--coordinator", f"127.0.0.1:{free_port()}", "--num-processes", 2, "--process-id")
    return [launch(*words, *flags, host, "--devices", n) for host, n in enumerate(devices)]


def finish(process, status=0):
    out, err = process.communicate(timeout=400)
    assert process.returncode == status, err
    return out, err


def wait_until(condition, process):
    deadline = time.monotonic() + 400
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.002)


def checkpoints(out):
    return sorted(path.name for path in (out / "C" / "checkpoints").glob("step-*"))


def is_writing(out):
    return len(checkpoints(out)) == 2 and any((out / "C" / "checkpoints").glob("partial/*state*"))


def weights(out):
    return (out / "C" / "policy.safetensors").read_bytes()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    run_rmm(*TRAIN, "--devices", 2, "--out", out)
    return out


def test_a_run_survives_everything_and_ends_with_the_same_weights(
    launch, refusal, unbroken, tmp_path
):
    train = [*TRAIN, "--devices", 2, "--out", tmp_path]
    process = launch(*train, *ALWAYS_SAVE)
    wait_until(lambda: is_writing(tmp_path), process)
    process.send_signal(signal.SIGSTOP)
    assert "another run is writing" in refusal(*train, "--resume")
    process.kill()
    process.wait()
    saved = checkpoints(tmp_path)

    assert "add --resume" in refusal(*train)
    changes = refusal(*train, "--resume", "--C.learning_rate", 0.5, "--devices", 1)
    assert "now 0.5" in changes
    assert "devices was 2, now 1" in changes

    small_disk = ("sh", "-c", 'ulimit -f 100 && exec "$@"', "sh")
    full = launch(*train, *ALWAYS_SAVE, "--resume", wrapper=small_disk)
    assert "could not write a checkpoint" in finish(full, 1)[1]
    assert checkpoints(tmp_path) == saved

    for number in (signal.SIGTERM, signal.SIGINT):
        process = launch(*train, "--resume")
        assert any("goes on from step" in line for line in process.stderr)
        process.send_signal(number)
        assert "--resume" in finish(process, 128 + number)[1]
        assert checkpoints(tmp_path)[-1] > saved[-1]
        saved = checkpoints(tmp_path)
        assert len(saved) == 2

    finish(launch(*train, "--resume"))
    assert weights(tmp_path) == weights(unbroken)
    assert [row["step"] for row in read_csv(tmp_path / "C" / "metrics.csv")] == [300, 600]
    assert not checkpoints(tmp_path)


@pytest.mark.slow
def test_two_hosts_killed_and_resumed_match_one_host_with_two_devices(launch, unbroken, tmp_path):
    train = [*TRAIN, "--out", tmp_path]
    hosts = on_two_hosts(launch, *train, *ALWAYS_SAVE)
    wait_until(lambda: is_writing(tmp_path), hosts[0])
    for host in hosts:
        host.kill()
        host.wait()
    hosts = on_two_hosts(launch, *train, "--resume")
    assert any("goes on from step" in line for line in hosts[0].stderr)
    hosts[1].terminate()  # a signal to either host saves both
    for host in hosts:
        finish(host, 128 + signal.SIGTERM)
    for host in on_two_hosts(launch, *train, "--resume"):
        finish(host)
    assert weights(tmp_path) == weights(unbroken)


@pytest.mark.slow
def test_episodes_are_the_same_on_one_device_on_four_and_on_unequal_hosts(
    launch, unbroken, tmp_path
):
    compare = ["evaluate", "compare", "--policy", unbroken / "C", "--flow", "correlated", "--json"]
    compare += ["--episodes", 601, "--events", 2000, "--out"]
    for count in (1, 4):
        run_rmm(*compare, tmp_path / str(count), "--devices", count)
    hosts = on_two_hosts(launch, *compare, tmp_path / "hosts", devices=(1, 2))
    first, second = (finish(host)[0] for host in hosts)
    assert (len(json.loads(first)["policies"]), second) == (1, "")
    files = {(tmp_path / name / "episodes.csv").read_text() for name in ("1", "4", "hosts")}
    assert len(files) == 1


def test_a_card_that_jax_does_not_use_is_pointed_out(launch, tmp_path):
    tool = tmp_path / "nvidia-smi"
    tool.write_text("#!/bin/sh\necho GPU 0\n")
    tool.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "JAX_PLATFORMS": "cpu"}
    process = launch("evaluate", "compare", "--policy", "none", env=environment)
    assert "NVIDIA card is present" in finish(process, 2)[1]
