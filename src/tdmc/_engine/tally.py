"""A controlled population as compiled stages see it, and what those stages can answer."""

from typing import NamedTuple

from tdmc._types import Array

# The places in the tally, which holds the population's running figures.
COUNT = 0  # of the walkers
ROUND = 1  # how many have been completed
WALKER_STEPS = 2
LOG_SCALE = 3  # the walkers stand for exp(LOG_SCALE) times the sum of exp(log_weight)
LEVEL = 4  # a walker's log_weight, at the last weighing. Each weight is exp(log_weight - LEVEL)
TOTAL = 5  # of those weights
SQUARES = 6  # the total of their squares
BRANCHINGS = 7  # how many there have been
SPREAD = 8  # the sum, over the branchings, of the weights' standard deviation over their mean
# These last only through one stage.
REPEATS = 9  # how far the stage has got. The loop sets it to 0 for the next
MOVING = 10  # how many walkers it has yet to finish with
CULPRIT = 11  # the walker that was not valid; or the room that was lacking
FACTOR = 12  # the number that it shares with its kernel
TALLY_SIZE = 13

# What a stage answers.
DONE = 0
AGAIN = 1  # it has more to do, and has only stopped so that the loop can look up
NO_ROOM = 2  # call it again once there is room for CULPRIT walkers
INVALID = 3  # its kernel refused the walker CULPRIT
EXTINCT = 4


class PopulationArrays(NamedTuple):
    block: Array
    lists: Array  # room for a survey
    stream: Array  # for draws that belong to no walker
    tally: Array
