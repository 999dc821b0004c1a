"""The middle path: Numba compiles a function for one walker, and the kernel calls it for each.

Numba does not always give NumPy's answer, and often does not check its arguments. So:

1. A function is compiled only if all that it does is on the list in `allowed.py`.
2. An entry of that list may have a guard, which says for which values Numba can be trusted.
3. If a guard fails, or anything raises, Python repeats that one call, and its outcome stands.
"""

from tdmc._model.jitted.entry import Jitted, is_disabled
from tdmc._model.jitted.refusal import RefusedError
