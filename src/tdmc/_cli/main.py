"""Parse the command line, and turn errors into messages."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

import tdmc
from tdmc._cli import filter as filter_command
from tdmc._cli import fit, show
from tdmc._cli.demos import cluster, fan, lorenz, water

DEMOS = {"cluster": cluster, "fan": fan, "lorenz": lorenz, "water": water}
COMMANDS = {"filter": filter_command, "fit": fit, "show": show}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tdmc", description=tdmc.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"tdmc {tdmc.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demos = commands.add_parser("demo", help="run a worked example").add_subparsers(required=True)
    for parent, modules in ((demos, DEMOS), (commands, COMMANDS)):
        for name, module in modules.items():
            about = module.__doc__
            command = parent.add_parser(name, help=about, description=about, allow_abbrev=False)
            module.add_options(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            options.run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # a reader such as `head` has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return 1
    except (tdmc.Error, OSError) as error:
        print(f"tdmc: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("tdmc: interrupted", file=sys.stderr)
        return 130
    return 0
