"""Simulation: time grids, random streams and the two drivers."""
