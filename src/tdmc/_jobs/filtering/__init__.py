"""Particle filtering, in batch and online."""
