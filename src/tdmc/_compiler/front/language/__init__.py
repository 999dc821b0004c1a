"""Python in: run a function from its syntax tree, for all walkers at once."""
