"""Policies on recorded order flow: days, windows, replay, accounts and results."""
