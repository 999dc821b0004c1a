"""What a random key is for. Keys for different purposes are unrelated.

A job's main work takes the key with no purpose, or with only the number of its replica. Stored
checkpoints rest on these numbers, so two purposes share one only if no job has both.
"""


class Purpose:
    # Rare events.
    BRUTE_FORCE = 3  # plain paths that `probability` costs its gain by
    SAMPLE_PATHS = 4
    BASIN = 3  # the burn-in that shows `passage_time` its starting basin
    WINDOW = 4
    PILOT = 5
    TRIAL = 6
    STEERED = 7
    SLOW_REACTIONS = 8

    # Filters and inference.
    SMOOTHED_PATHS = 1
    LIKELIHOODS = 1  # of a search
    PROFILES = 3
    STARTS = 4
    CLIMBS = 5
    SURFACE = 6  # the last search of `fit`
    CHAINS = 6  # of `posterior`

    # Ground states.
    SCALES = 0
    REPLICAS = 1
    WALLS = 2
