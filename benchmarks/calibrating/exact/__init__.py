"""Deterministic solvers, which share no code with the library."""
