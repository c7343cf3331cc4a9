"""One stage of one run, on the host: its learning curve, its checkpoints, and its chosen policy."""

import logging
import math
from collections.abc import Hashable

import jax
import numpy as np

from rmm_jax import __version__
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import STAGES
from rmm_jax.learning.bandit import Bandit
from rmm_jax.learning.setup import training_setup, with_sizes
from rmm_jax.learning.step import Metrics, TrainState
from rmm_jax.markets.build import held_out_of
from rmm_jax.policies.agent import Weights
from rmm_jax.policies.record import NEVER_QUOTING, Record, to_document
from rmm_jax.policies.store import save_trained
from rmm_jax.support import devices
from rmm_jax.support.devices import AXIS, WHOLE
from rmm_jax.support.draws import Purpose, episode_key
from rmm_jax.support.errors import TrainingError
from rmm_jax.support.files import write_csv
from rmm_jax.support.progress import Progress
from rmm_jax.support.trees import signature
from rmm_jax.training import checkpoint, history, selection, sharded, validation
from rmm_jax.training.checkpoint import Checkpoint
from rmm_jax.training.held_out import HeldOut, is_zeros, zeros
from rmm_jax.training.job import Job
from rmm_jax.training.selection import START, Average

SELECTION, BEST_NETWORK = "selection.csv", "best-network"
_BRIEF = 2**18  # environments times steps: less than this takes longer to compile than to run
_OR_A_RIVAL = ", or see with `rmm evaluate compare` whether a rival gives invalid quotes"
_log = logging.getLogger(__name__)


class StageRun:
    """Every process runs this in step; only the leader writes."""

    def __init__(self, job: Job, start: Weights | None, saved: Checkpoint | None) -> None:
        self.job, self.config = job, with_sizes(job.config)
        self.name = f"{job.stage} of {job.folder.parent}" if job.member else job.stage
        self.steps = self.config.stage(job.stage).steps
        self.brief = self.steps * self.config.training.envs <= _BRIEF
        self.mesh = job.mesh
        self.setup = training_setup(
            self.config, job.stage, job.parts, devices=self.mesh.size, axis=AXIS
        )
        # Stage C trains in harder flows than it is judged in.
        plain = with_settings(self.config, {"bandit.harder": 1})
        self.judged_in = training_setup(plain, job.stage, job.parts).env
        stretch = held_out_of(self.config)
        self.held_out = None if stretch is None else HeldOut(*stretch, self.judged_in, self.config)
        if start is not None and is_zeros(start):  # never quoting, from which nothing is learnt
            _log.info("the start of stage %s never quotes, so it learns from scratch", self.name)
            start = None
        self.feature_names = self.setup.plan.agent.feature_names
        self.step, self.seconds = 0, 0.0
        self.rows: list[history.Row] = []
        # What the stage may hand back, by step.
        self.candidates: dict[int, Weights] = {}
        self.average = Average(None)
        state = self._first_state(None if job.relearns else start, saved)
        self._state: TrainState | None = state
        self._logged = self.step  # the step of the last row
        self._pending: list[Metrics] = []  # since then
        if start is not None and self._selects:
            self.candidates[START] = devices.fetch(start)
        self.good_weights = devices.fetch(state.learner.weights)  # the last that had no NaN

    @property
    def _selects(self) -> bool:
        """Whether the stage ends by choosing among candidates, and not with its last step."""
        return self.config.training.keep == "best"

    @property
    def course(self) -> Hashable:
        """Equal for runs that can take their steps together."""
        return self.job.stage, self.step, self.steps, signature(self.setup)

    def hand_over(self) -> TrainState:
        """The first state. It is large, so no copy stays here."""
        state, self._state = self._state, None
        assert state is not None, "a stage is run once"
        return state

    def _first_state(self, start: Weights | None, saved: Checkpoint | None) -> TrainState:
        key = episode_key(self.job.seed, STAGES.index(self.job.stage), Purpose.TRAINING)
        arguments = devices.put((key, self.setup, start), self.mesh, WHOLE)
        initialise = sharded.initialiser(self.mesh, self.brief)
        if saved is None:
            return initialise(*arguments)
        return self._restore(saved, like=initialise.eval_shape(*arguments))

    def _restore(self, saved: Checkpoint, like: TrainState) -> TrainState:
        """Take up all that `checkpoint` saved. `like` has the shapes of a state."""
        notes = saved.notes
        self.step, self.seconds, self.rows = notes["step"], notes["seconds"], notes["rows"]
        _log.info("stage %s goes on from step %d", self.name, self.step)
        candidates = dict.fromkeys(notes.get("candidates", ()), like.learner.weights)
        averaged = notes.get("averaged", 0)
        average = like.learner.weights if averaged else None
        kept = saved.restore({"candidates": candidates, "average": average, **like._asdict()})
        self.candidates = kept.pop("candidates")
        self.average = Average(kept.pop("average"), averaged)
        return sharded.put_state(TrainState(**kept), self.mesh)

    def after_chunk(
        self, steps: int, seconds: float, weights: Weights, bandit: Bandit | None, metrics: Metrics
    ) -> None:
        """Take note of `steps` more steps, and validate if that is due. A NaN is an error."""
        training = self.config.training
        self.seconds += seconds
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((weights, metrics))):
            self._save_policy(self.step, self.good_weights)
            raise TrainingError(
                f"stage {self.job.stage} met a NaN or an infinity by step {self.step + steps:,}; "
                f"{self.job.folder} keeps the policy of step {self.step:,}. Try a lower learning "
                f"rate{_OR_A_RIVAL if self.config.market.rivals else ''}"
            )
        self.good_weights, self.step = weights, self.step + steps
        if self._selects and self.step > (1 - training.averaged_share) * self.steps:
            self.average = self.average.including(weights)
        self._pending.append(metrics)
        chunks_between_rows = math.ceil(self.steps / training.validations / training.chunk_steps)
        period = chunks_between_rows * training.chunk_steps
        if self.step // period > self._logged // period or self.step == self.steps:
            self._add_row(self._pending, self.step - self._logged, bandit)
            self._pending, self._logged = [], self.step

    def _add_row(self, metrics: list[Metrics], steps: int, bandit: Bandit | None) -> None:
        """Validate the weights, and add a row for the last `steps` steps to metrics.csv."""
        sums = jax.tree.map(lambda *leaves: np.sum(leaves), *metrics)
        weights = self.average.weights if self.average.terms else self.good_weights
        policy = self.setup.plan.agent.policy(weights)
        row = {"step": self.step, "seconds": round(self.seconds, 2)}
        row |= validation.training_row(sums, steps * self.mesh.size, self.config)
        if self.held_out is None:
            row |= validation.validation_row(policy, self.judged_in, self.config)
        else:
            row |= self.held_out.row(self.step, policy)
        if bandit is not None:
            row |= validation.bandit_row(bandit, self.step / self.steps, self.config)
        self.rows.append(row)
        if len(self.rows) == 1:
            validation.warn_if_rollouts_are_short(self.name, row, self.config)
        if self._selects:
            self.candidates[self.step] = weights
        if devices.is_leader():
            history.write_history(self.job.folder, self.rows)

    def checkpoint(self, state: TrainState) -> None:
        arrays = state._asdict()
        arrays |= {"candidates": self.candidates, "average": self.average.weights}
        if devices.is_leader():
            notes = {
                "record": to_document(self._record(self.step)),
                "seconds": self.seconds,
                "rows": self.rows,
                "candidates": list(self.candidates),
                "averaged": self.average.terms,
            }
            checkpoint.save(self.job.folder, self.step, arrays, notes)
        self._save_policy(self.step, self.good_weights)

    def finish(self, bandit: Bandit | None, progress: Progress) -> None:
        """Choose the policy to hand back, write it with the stage's figures, and tidy up."""
        validation.warn_if_clipped(self.name, self.rows[-1])
        chosen = self._choose(progress) if self._selects else self.step
        if devices.is_leader():
            history.write_curves(self.job.folder, self.rows)
            if bandit is not None:
                write_csv(self.job.folder / "bandit.csv", validation.arm_rows(bandit, self.config))
        self._save_policy(chosen, self.candidates.get(chosen, self.good_weights))
        if devices.is_leader():
            checkpoint.remove_all(self.job.folder)

    def _choose(self, progress: Progress) -> int:
        """The step of the best candidate, judged on fresh episodes."""
        if self.held_out is not None:
            return self._choose_on(self.held_out, progress)
        training = self.config.training
        curve = {row["step"]: row["validation_score"] for row in self.rows}
        steps = selection.finalists(curve, training)
        if START in self.candidates:
            steps = [START, *steps]
        title = f"stage {self.name}, choosing (may end early)"
        with progress(title, len(steps) * training.selection_rounds, "trials") as advance:

            def play(step: int, number: int) -> selection.Scores:
                policy = self.setup.plan.agent.policy(self.candidates[step])
                scores = validation.selection_round(policy, self.judged_in, self.config, number)
                advance(1)
                return scores

            # A start that the user named may have had another φ, and so rightly earn more.
            choice = selection.choose(steps, play, training, protect_pnl=self.job.init is None)
        selection.announce(self.name, choice)
        if devices.is_leader():
            write_csv(self.job.folder / SELECTION, choice.rows())
        return choice.step

    def _choose_on(self, held_out: HeldOut, progress: Progress) -> int:
        """If never quoting wins, the best network is kept beside it, to be looked at."""
        rows = held_out.choose(self.setup.plan.agent, self.candidates, progress)
        chosen = int(rows[0]["step"])
        if chosen == NEVER_QUOTING:
            best = rows[1]["step"]
            self.candidates[chosen] = zeros(self.candidates[best])
            if devices.is_leader():
                folder = self.job.folder / BEST_NETWORK
                save_trained(folder, self.candidates[best], self._record(best))
        if devices.is_leader():
            write_csv(self.job.folder / SELECTION, rows)
        return chosen

    def _save_policy(self, step: int, weights: Weights) -> None:
        if devices.is_leader():
            save_trained(self.job.folder, weights, self._record(step))
        devices.wait_for_all()

    def _record(self, chosen_step: int) -> Record:
        return Record(
            stage=self.job.stage,
            seed=self.job.seed,
            steps=self.step,
            features=self.feature_names,
            parts=self.job.parts.names(),
            init=self.job.init,
            command=self.job.command,
            version=__version__,
            devices=self.mesh.size,
            backend=jax.default_backend(),
            config=self.config,
            chosen_step=chosen_step,
            fingerprints=self.job.fingerprints,
            defaults=self.job.defaults,
            scaling=[list(pair) for pair in self.setup.plan.agent.scaling],
        )
