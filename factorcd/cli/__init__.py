"""The `factorcd` command.

Each command is a module with `add_flags(parser)` and `run(args) -> dict`, whose result is printed.
Modules import the heavy libraries inside `run`, so that `--help` answers at once.
"""

import argparse
import atexit
import difflib
import gc
import os
import re
import shlex
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from itertools import pairwise
from typing import Any, NoReturn

from .. import __version__
from ..errors import FactorCDError, InputError
from ..jobs.wording import for_job
from ..runners.signals import unwinding_on_sigterm
from .console import print_result, speaking
from .wording import for_command

COMMANDS = {
    "demo": "fit a model to sample data, with no download",
    "ingest": "read files once into a data set on disk",
    "split": "cut data into a training and a test set",
    "fit": "fit a model",
    "update": "take new entries into a stored recommender",
    "select": "choose the rank, by held-out cells and several starts",
    "tune": "search the rank and the settings, and fit the best",
    "evaluate": "judge a model on held-out data, beside a baseline",
    "predict": "score the cells that a table names",
    "recommend": "list the best items for users, or the items like an item",
    "export": "write a model's factors with their ids",
    "report": "write one HTML page about a model",
    "info": "describe a file, a data set or a model",
    "run": "run a job file",
}
MISTAKE, INTERRUPTED, CLOSED_PIPE = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    _words: Sequence[str] = ()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._words = sys.argv[1:] if args is None else args
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        if lacking := re.match(r"argument (\S+): expected", message):
            for flag, word in pairwise(self._words):
                if (
                    flag in lacking[1].split("/")
                    and word[:1] == "-"
                    and word not in self._option_string_actions
                ):
                    message += (
                        f". A value that starts with a dash needs an equals sign: {flag}={shlex.quote(word)}"
                    )
                    break
        raise InputError(f"{message[0].upper()}{message[1:].rstrip('.')}. See `{self.prog} --help`.")


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The parser of the whole, and that of each command."""
    parser = _Parser("factorcd", description="Factorize matrices and tensors by block coordinate descent.")
    parser.add_argument("--version", action="version", version=f"factorcd {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        module = import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=summary, description=module.__doc__, allow_abbrev=False)
        module.add_flags(command)
        command.add_argument("--json", action="store_true", help="print the result as one JSON object")
        command.add_argument("-q", "--quiet", action="store_true", help="show no notes or progress")
        command.set_defaults(run=module.run)
    return parser, dict(commands.choices)


def main(argv: Sequence[str] | None = None) -> int:
    atexit.register(gc.freeze)  # the last collection of every library's objects would delay the exit
    try:
        return _dispatch(argv)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush would complain
        return CLOSED_PIPE
    except KeyboardInterrupt:
        return _fail("Interrupted. A fit resumes from its last commit if you run it again.", INTERRUPTED)
    except InputError as error:  # in the command line itself
        return _fail(str(error))
    except MemoryError:
        return _fail("The machine ran out of memory. Give a lower --memory, so that more stays on disk.")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"{where}{error.strerror or error}. Check the path, its permissions and the free space.")


def _dispatch(argv: Sequence[str] | None) -> int:
    parser, commands = build_parser()
    args, strays = parser.parse_known_args(argv)
    if strays:
        command = commands.get(args.command, parser)
        nearest = difflib.get_close_matches(strays[0].partition("=")[0], command._option_string_actions, 1)
        hint = f". The nearest is {nearest[0]}" if nearest else ""
        command.error(f"there is no place for {strays[0]}{hint}")
    if args.command is None:
        parser.print_help()
        return 0
    respell = for_job if args.command == "run" else partial(for_command, commands[args.command])
    try:
        with speaking(args.quiet, respell), unwinding_on_sigterm():
            _import_for_good("pandas" if args.command == "info" else "factorcd.data.cells")
            result = args.run(args)
        print_result(result, args.json)
    except FactorCDError as error:
        return _fail(respell(str(error)), getattr(error, "status", MISTAKE))
    sys.stdout.flush()
    return 0


def _import_for_good(module: str) -> None:
    """The libraries' objects last as long as the process, so the garbage collector need never walk them.

    All commands use `data.cells`, and with it pandas, Arrow and Numba; but `info` of a file needs no Numba.
    """
    if module in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module(module)
        gc.freeze()
    finally:
        gc.enable()


def _fail(message: str, status: int = MISTAKE) -> int:
    print(f"factorcd: {message}", file=sys.stderr)
    return status
