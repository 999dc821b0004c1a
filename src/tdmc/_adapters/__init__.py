"""Outside engines as dynamics and potentials."""
