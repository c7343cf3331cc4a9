"""The CPU time that each variant of a study takes to train its last stage, on one device.

Usage: python benchmarks/learners.py [STUDY.toml]

The variants take turns, so that a shared machine slows them alike. Compiling is not counted.
"""

import sys
import time
from pathlib import Path

import numpy as np

import rmm_jax as rmm
from rmm_jax.evaluation.statistics import standard_error
from rmm_jax.support import devices
from rmm_jax.training import sharded
from rmm_jax.training.study import read_study
from rmm_jax.training.teams import Alone

TURNS = 8


def warmed_up(variant):
    mesh = devices.mesh(1)
    setup = rmm.training_setup(variant.config, variant.stage, axis=devices.AXIS)
    arguments = devices.put((rmm.episode_key(0, 0), setup, None), mesh, devices.WHOLE)
    team = Alone(sharded.initialiser(mesh)(*arguments), setup, mesh, brief=False)
    team.advance(variant.config.training.chunk_steps)
    return team


def seconds_of_a_stage(team, variant):
    chunk = variant.config.training.chunk_steps
    started = time.process_time()
    team.advance(chunk)
    return (time.process_time() - started) / chunk * variant.config.stage(variant.stage).steps


if __name__ == "__main__":
    variants = read_study(
        Path(sys.argv[1] if len(sys.argv) > 1 else "studies/filter.toml")
    ).variants
    teams = [warmed_up(variant) for variant in variants]
    turns = np.array([list(map(seconds_of_a_stage, teams, variants)) for _ in range(TURNS)])
    for variant, seconds in zip(variants, turns.T, strict=True):
        steps = variant.config.stage(variant.stage).steps
        error = standard_error(seconds)
        print(f"{variant.name:24} {steps:7,} steps  {seconds.mean():.1f} ± {error:.1f} s")
