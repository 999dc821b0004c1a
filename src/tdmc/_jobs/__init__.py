"""The jobs. Each is a choice of weight and of estimator; the engine does the rest."""
