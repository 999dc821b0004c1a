"""How one walker moves, and how a user's functions become part of a kernel."""
