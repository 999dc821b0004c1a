"""From data to parameters: likelihoods, their maxima, and posteriors."""
