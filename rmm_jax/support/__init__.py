"""Helpers that know nothing of markets: errors, files, devices, random numbers, figures."""
