"""How often is each job right, and how often wrong with no warning?

Each row draws problems at random, with exact answers. docs/benchmarks.md has the method.

    calibration.py                                   20 problems of every row
    calibration.py probability fit --seeds 100:200   the rows whose names begin so
    calibration.py --output new.jsonl                keep the runs, and skip those already there
    calibration.py --compare old.jsonl new.jsonl     exit with 1 if a row is worse beyond chance
"""

import argparse
import sys
from pathlib import Path

from calibrating import comparison, records, tables
from calibrating.problems import ROWS
from calibrating.running import attempt


def seed_range(text):
    first, _, end = text.partition(":")
    if not (first.isdigit() and end.isdigit() and int(first) < int(end)):
        raise argparse.ArgumentTypeError(f"give the first seed and the end, as in 0:20, not {text}")
    return range(int(first), int(end))


def measure(rows, seeds, output):
    """The run of each row and seed: from `output` if it is there, and otherwise made now."""
    known = records.read(output) if output and output.exists() else []
    done = {(run.row, run.seed): run for run in known}
    for row in rows:
        for seed in seeds:
            if (row, seed) not in done:
                run = done[row, seed] = attempt(row, seed)
                print(tables.line(run), file=sys.stderr)
                if output:
                    records.append(output, run)
    return [done[row, seed] for row in rows for seed in seeds]


def compare(rows, old, new):
    old_runs = [run for run in records.read(old) if run.row in rows]
    pairs = comparison.paired(old_runs, records.read(new))
    if not pairs:
        sys.exit(f"{old} and {new} have no row and seed in common.")
    print(tables.side_by_side(pairs))
    findings = comparison.worse(pairs)
    print("", *findings or ["No row is worse beyond chance."], sep="\n")
    return 1 if findings else 0


def main(arguments=None):
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("rows", nargs="*", help="names of rows, or their beginnings")
    parser.add_argument("--seeds", type=seed_range, default=range(20), metavar="FIRST:END")
    parser.add_argument("--output", type=Path, help="a file of JSON lines, one for each run")
    parser.add_argument("--compare", type=Path, nargs=2, metavar=("OLD", "NEW"))
    options = parser.parse_args(arguments)
    for beginning in options.rows:
        if not any(row.startswith(beginning) for row in ROWS):
            parser.error(f"no row begins with {beginning}. Choose from: {' '.join(ROWS)}")
    for path in options.compare or ():
        if not path.is_file():
            parser.error(f"there is no file {path}")
    rows = [row for row in ROWS if row.startswith(tuple(options.rows) or "")]
    if options.compare:
        return compare(rows, *options.compare)
    print(tables.counts(measure(rows, options.seeds, options.output)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
