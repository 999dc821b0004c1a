"""The running figures of a controlled population. Checkpoints hold them in this order."""

# The walkers stand for exp(LOG_SCALE) times the sum of exp(EXCESS). After
# `weigh`, each one's WEIGHT is exp(EXCESS - HIGHEST), and these and their squares add up to TOTAL
# and SQUARES. STEP counts the weighings that could have led to branching.
COUNT, STEP, STEPS, LOG_SCALE, HIGHEST, TOTAL, SQUARES, BRANCHINGS, SPREAD, CULPRIT = range(10)
