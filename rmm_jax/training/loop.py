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
_log = logging.getLogger(__name__)


def run_stage(
    runs: Sequence[StageRun], progress: Progress, stop_signal: StopSignal
) -> dict[StageRun, TrainingError]:
    """Finish runs of one `course`. Gives those that failed, which do not stop the others."""
    team, training = _team(runs), runs[0].config.training
    stage, step, total = runs[0].job.stage, runs[0].step, runs[0].steps
    failed: dict[StageRun, TrainingError] = {}
    title = f"stage {stage}" + f", {len(runs)} runs" * (len(runs) > 1)
    saved = time.monotonic()
    with progress(title, total - step, "steps") as advance:
        while step < total and len(failed) < len(runs):
            steps, started = min(training.chunk_steps, total - step), time.monotonic()
            metrics = team.advance(steps)
            parts = team.read(lambda state: (state.learner.weights, state.bandit))
            step, seconds = step + steps, time.monotonic() - started
            for run, (weights, bandit), sums in zip(runs, parts, metrics, strict=True):
                try:
                    if run not in failed:
                        run.after_chunk(steps, seconds, weights, bandit, sums)
                except TrainingError as error:
                    failed[run] = error
                    if len(runs) > 1:
                        _log.warning("%s", error)
            scores = [run.rows[-1]["validation_pnl"] for run in runs if run.rows]
            advance(steps, f"validation PnL {np.median(scores):.3f}" if scores else "")
            late = time.monotonic() - saved >= training.checkpoint_seconds
            signal, overdue = devices.largest(stop_signal(), late)
            if (signal or overdue) and step < total:
                for run, state in zip(runs, team.read(lambda state: state), strict=True):
                    if run not in failed:
                        run.checkpoint(state)
                saved = time.monotonic()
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


def _team(runs: Sequence[StageRun]) -> Alone | Cohort:
    first = runs[0]
    if not first.job.member:
        return Alone(first.hand_over(), first.setup, first.mesh, first.brief)
    return Cohort([run.hand_over() for run in runs], [run.setup for run in runs], first.brief)
