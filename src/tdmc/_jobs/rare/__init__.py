"""Rare events: probabilities and passage times."""
