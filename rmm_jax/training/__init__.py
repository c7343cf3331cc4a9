"""Running the learner on a host: stages, validation, checkpoints and grids."""
