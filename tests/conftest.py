import gc
import logging
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from rmm_jax import load_config

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
# One cache for this process and the commands that it starts, since compiling is most of the time.
CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ["XDG_CACHE_HOME"] = CACHE  # for parsed tapes
os.environ.pop("XLA_FLAGS", None)  # the tests must run the code that users get
# Each process would reserve most of a card, so only tests marked `card` use one, in a child.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.pop("RMM_KERNEL", None)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
gc.set_threshold(200_000)  # as the command does: tracing makes millions of objects that stay alive

SHARED = ROOT.parent / "shared" / "data"
needs_samples = pytest.mark.skipif(
    not SHARED.exists(), reason="the vendors' samples are not part of the project"
)
CENTS = load_config("default", {"market.tick_size": 0.01})
RMM = [sys.executable, "-m", "rmm_jax"]


def run_rmm(*words, cwd=None, env=None, encoding="utf-8", status=0):
    """The real command, in a process of its own. It must end with `status`."""
    options = {"cwd": cwd, "env": os.environ | (env or {}), "encoding": encoding}
    done = subprocess.run([*RMM, *map(str, words)], capture_output=True, timeout=600, **options)
    assert done.returncode == status, done.stderr
    return done


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


@pytest.fixture
def rmm(capsys, monkeypatch):
    """The command inside this process: returns its status, output and errors."""
    from rmm_jax.cli import main, runtime

    monkeypatch.setattr(runtime, "start_jax", lambda arguments: None)

    def call(*words):
        status = main.main([str(word) for word in words])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def refusal(rmm):
    """The one line with which the command refuses bad input, having compiled no episode."""

    def call(*words):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("rmm_jax.evaluation.batch.programs", None)
            patch.setattr("rmm_jax.training.sharded.initialiser", None)
            status, out, err = rmm(*words)
        assert (status, out) == (2, "")
        assert err.count("\n") == 1, err
        return err

    return call


@pytest.fixture(autouse=True)
def _logs_reach_caplog():
    """The command takes the package's log for itself."""
    log = logging.getLogger("rmm_jax")
    log.handlers, log.propagate = [], True


@pytest.fixture(autouse=True, scope="session")
def _children_hear_ctrl_c():
    """A shell's background job ignores SIGINT, and the commands under test would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
