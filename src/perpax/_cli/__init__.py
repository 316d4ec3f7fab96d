"""The `perpax` command. It exits with 0 on success, 1 if a problem is unsolved, 2 on bad input."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence

import perpax
from perpax._cli import check, demo, info, inspect, solve, sweep


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="perpax", description="Solve linear complementarity problems."
    )
    parser.add_argument("--version", action="version", version=f"perpax {perpax.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for module in (solve, inspect, sweep, demo, check, info):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for file names on a narrow code page
    try:
        return int(arguments.run(arguments))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        print(f"perpax: out of memory{detail}", file=sys.stderr)
        return 2
    except (ValueError, OSError, ImportError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
        print(f"perpax: {cause}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
