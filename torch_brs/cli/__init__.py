"""The ``torch-brs`` command. Only results go to standard output."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch_brs
from torch_brs.cli import check, demo, fit, predict, simulate
from torch_brs.cli.shared import FAILED

BAD_INPUT = 2
INTERRUPTED = 130
CLOSED_PIPE = 141


def _warning_printer() -> Callable[..., None]:
    """Prints each warning once, though the tables and the report may both give it."""
    shown = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    return show


def _attach_values(words: Sequence[str]) -> list[str]:
    """Join to a flag the values that argparse would not: ``--na -99,-98`` and ``--n 200 500``."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--na"] and not word.startswith("--"):
            joined[-1] += f"={word}"
        elif joined[-2:-1] == ["--n"] and word.isdigit():
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


@contextmanager
def _escaping_output() -> Iterator[None]:
    """Print the names that the terminal cannot show as escapes."""
    with ExitStack() as undo:
        if isinstance(sys.stdout, io.TextIOWrapper):
            undo.callback(sys.stdout.reconfigure, errors=sys.stdout.errors)
            sys.stdout.reconfigure(errors="backslashreplace")
        yield


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "torch-brs", description="Treatment effects by doubly robust Bayesian regression synthesis."
    )
    parser.add_argument("--version", action="version", version=torch_brs.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (fit, predict, simulate, demo, check):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(_attach_values(sys.argv[1:] if argv is None else argv))
    with _escaping_output(), warnings.catch_warnings():
        warnings.showwarning = _warning_printer()
        try:
            status = options.run(options) or 0
            sys.stdout.flush()
            return status
        except BrokenPipeError:  # the reader has seen enough, as ``head`` does
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), sys.stdout.fileno())
            return CLOSED_PIPE
        except ValueError as error:
            print(f"Error: {error}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            print("Interrupted. A study with --out resumes where it stopped.", file=sys.stderr)
            return INTERRUPTED
        except (RuntimeError, MemoryError) as error:
            if not hasattr(error, "__notes__"):  # a fault of the machine comes with its remedy
                raise
            print(f"Error: {error}", *error.__notes__, sep="\n", file=sys.stderr)
            return FAILED
