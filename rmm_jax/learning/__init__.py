"""Rainbow, the scenario bandit, the training step and the stages."""
