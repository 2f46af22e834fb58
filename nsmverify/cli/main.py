"""The `nsmverify` command: every way in which it can end becomes a result and an exit code."""

import io
import os
import sys
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING

from nsmverify.cli.arguments import parser
from nsmverify.cli.terminal import Terminal
from nsmverify.errors import InputError, Undecided

if TYPE_CHECKING:
    from nsmverify.result import Status

_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return _run(words)
    except OSError as error:  # even the failure could not be printed
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _BROKEN_PIPE
        print(f"error: cannot write the output: {error.strerror}", file=sys.stderr)
        return 2


def _run(words: list[str]) -> int:
    terminal, source = Terminal("--json" in words), ""
    status: Status
    try:
        given = parser().parse_args(words or ["--help"])
        terminal = Terminal(getattr(given, "json", False), getattr(given, "quiet", False))
        named = [*getattr(given, "specs", ()), *getattr(given, "bundles", ())]
        source = named[0] if len(named) == 1 else ""

        from nsmverify.cli.commands import COMMANDS

        return COMMANDS[given.command](given, terminal)
    except InputError as error:
        status, cause = "error", str(error)
    except Undecided as error:
        status, cause = "unknown", str(error)
    except KeyboardInterrupt:
        status, cause = "interrupted", "nothing was proved before the interrupt"
    except Exception as error:
        sys.stdout.flush()  # if it is the output that failed, that is no bug
        if not isinstance(error, MemoryError | OSError):
            terminal.clear()
            traceback.print_exc()
        status, cause = "unknown", f"nsmverify failed: {type(error).__name__}: {error}"
    finally:
        terminal.clear()

    from nsmverify.result import Result

    result = Result(status, source, cause)
    terminal.result(result)
    return result.exit_code
