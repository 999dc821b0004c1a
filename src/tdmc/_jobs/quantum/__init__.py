"""Ground states, by diffusion Monte Carlo."""
