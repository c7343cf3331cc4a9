"""Paired rollouts and their statistics."""
