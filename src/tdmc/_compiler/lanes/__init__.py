"""Formulas as vector code, with one walker in each lane."""
