"""Parsing, progress and printing. The only part that prints."""
