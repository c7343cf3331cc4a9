"""Venues' streams as they are recorded: a JSON object on each line."""
