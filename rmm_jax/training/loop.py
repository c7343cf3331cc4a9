"""The host's loop over a stage: chunks of steps, with logs and checkpoints between."""

import logging
import time
from collections.abc import Callable, Sequence

import numpy as np

from rmm_jax.support import devices
from rmm_jax.support.errors import Interrupted, TrainingError
from rmm_jax.support.progress import Progress
from rmm_jax.training.stage import StageRun
from rmm_jax.training.teams import Alone, Cohort

StopSignal = Callable[[], int]  # the number of a signal that has come, or 0
Team = Alone | Cohort
Failures = dict[StageRun, TrainingError]
_log = logging.getLogger(__name__)


def run_stage(runs: Sequence[StageRun], progress: Progress, stop_signal: StopSignal) -> Failures:
    """Train runs of one `course` to their end. Returns those that failed, which stop no other."""
    team, first = _team(runs), runs[0]
    stage, training = first.job.stage, first.config.training
    step, total = first.step, first.steps
    failed: Failures = {}
    title = f"stage {stage}" if len(runs) == 1 else f"stage {stage}, {len(runs)} runs"
    saved_at = time.monotonic()
    with progress(title, total - step, "steps") as advance:
        while step < total and len(failed) < len(runs):
            steps = min(training.chunk_steps, total - step)
            _train_chunk(team, runs, steps, failed)
            step += steps
            advance(steps, _latest_pnl(runs))

            due = time.monotonic() - saved_at >= training.checkpoint_seconds
            signal, due_on_any_host = devices.largest(stop_signal(), due)
            if (signal or due_on_any_host) and step < total:
                _save_checkpoints(team, runs, failed)
                saved_at = time.monotonic()
                if signal and len(failed) < len(runs):
                    raise Interrupted(
                        f"stage {stage} is saved at step {step:,} of {total:,}; "
                        "to go on, run the same command with --resume",
                        signal,
                    )
    for run, bandit in zip(runs, team.read(lambda state: state.bandit), strict=True):
        if run not in failed:
            run.finish(bandit, progress)
    return failed


def _train_chunk(team: Team, runs: Sequence[StageRun], steps: int, failed: Failures) -> None:
    """Take `steps` steps, and tell each run how they went. One that fails is added to `failed`."""
    started = time.monotonic()
    metrics = team.advance(steps)
    learned = team.read(lambda state: (state.learner.weights, state.bandit))
    seconds = time.monotonic() - started
    for run, (weights, bandit), sums in zip(runs, learned, metrics, strict=True):
        if run in failed:
            continue
        try:
            run.after_chunk(steps, seconds, weights, bandit, sums)
        except TrainingError as error:
            failed[run] = error
            if len(runs) > 1:
                _log.warning("%s", error)


def _save_checkpoints(team: Team, runs: Sequence[StageRun], failed: Failures) -> None:
    for run, state in zip(runs, team.read(lambda state: state), strict=True):
        if run not in failed:
            run.checkpoint(state)


def _latest_pnl(runs: Sequence[StageRun]) -> str:
    """A note for the progress bar; empty before the first validation."""
    pnl = [run.rows[-1]["validation_pnl"] for run in runs if run.rows]
    return f"validation PnL {np.median(pnl):.3f}" if pnl else ""


def _team(runs: Sequence[StageRun]) -> Team:
    first = runs[0]
    if not first.job.member:
        return Alone(first.hand_over(), first.setup, first.mesh, first.brief)
    return Cohort([run.hand_over() for run in runs], [run.setup for run in runs], first.brief)
