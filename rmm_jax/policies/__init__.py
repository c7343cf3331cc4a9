"""Baselines and the network, behind one signature."""
