"""The learners as pure functions, and what they share: playing, the bandit and the one step."""
