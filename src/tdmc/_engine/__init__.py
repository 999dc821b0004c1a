"""Walkers, the branching rules, and the two schedules that apply them."""
