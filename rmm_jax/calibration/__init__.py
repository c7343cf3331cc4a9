"""Estimates of a market's rates, regimes and GLFT coefficients."""
