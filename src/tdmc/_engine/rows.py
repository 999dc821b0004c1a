"""What a walker holds, by row of a block. Checkpoints keep the rows in this order."""

# Rows that last for one step.
FATE = 0  # the number of copies to leave. Negative: that many have finished
LOWEST_TICKET = 1  # of the copies after the first
WEIGHT = 2
# Rows that every copy has for itself.
STREAM = (3, 4, 5, 6)
TICKET = 7
# Rows that copies inherit.
FAMILY = 8
STEP = 9
EXCESS = 10  # the log-weight gained since the walker last branched
IMPORTANCE = 11  # the log-importance of its present state
STATE = 12  # and on
