"""Compare each entry of the Numba path's list with NumPy, for many types of argument.

python benchmarks/numba_list.py [TYPES]
"""

import sys

from measure import hardware, over_seeds

import numba_rules  # isort: skip

TYPES = int(sys.argv[1]) if sys.argv[1:] else 10  # for each entry, besides the most usual


def is_wrong(number):
    try:
        numba_rules.check(numba_rules.RULES[number], TYPES)
    except AssertionError as error:
        print(error, flush=True)
        return True
    return False


if __name__ == "__main__":
    wrong = over_seeds(is_wrong, len(numba_rules.RULES))
    print(f"{hardware()}\nOf {len(wrong)} entries, {wrong.sum()} are wrong")
    sys.exit(int(wrong.any()))
