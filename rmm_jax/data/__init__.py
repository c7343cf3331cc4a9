"""Vendors' files, read into one kind of `Tape`. Imports no JAX."""
