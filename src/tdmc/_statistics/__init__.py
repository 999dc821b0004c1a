"""From samples to values with error bars."""

from tdmc._statistics.arithmetic import UNKNOWN_SEED
from tdmc._statistics.chains import mixing
from tdmc._statistics.estimate import Estimate, Path, from_logarithm, with_error
from tdmc._statistics.expansion import Expansion
from tdmc._statistics.extrapolation import Fit, fit_powers
from tdmc._statistics.growth import mean_rate, recent_growth, usable_window
from tdmc._statistics.independent import FEW_FAMILIES, MANY_FAMILIES, distrust, ratio, summarise
from tdmc._statistics.series import Mean
