"""The learning algorithm, as pure functions: C51, replay, the bandit and the one step."""
