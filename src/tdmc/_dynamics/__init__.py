"""How one walker moves: a short file for each kind of dynamics."""
