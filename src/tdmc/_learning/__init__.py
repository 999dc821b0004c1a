"""Learn an importance function: `pilot` gathers the moves of walkers, and `fit` tabulates."""
