"""Typed, validated settings and the presets. Imports no JAX, so errors come at once."""
