"""Python and NumPy in: run a function on symbolic values, and record what it does."""
