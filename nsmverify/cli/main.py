"""The `nsmverify` command: every way in which it can end becomes a result and an exit code."""

import gc
import io
import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from nsmverify.cli.arguments import parse
from nsmverify.cli.terminal import Terminal
from nsmverify.errors import InputError, Undecided

if TYPE_CHECKING:
    from nsmverify.result import Status

_BROKEN_PIPE = 141
_SAVING_SECONDS = 3.0
_COLLECTION_THRESHOLDS = (20_000, 3, 3)


class _Interrupts:
    """A Ctrl-C that closely follows another is ignored, so that it cannot cost the best bundle."""

    def __init__(self) -> None:
        self._deaf_until = 0.0

    def __call__(self, *_: object) -> None:
        if time.monotonic() >= self._deaf_until:
            self._deaf_until = time.monotonic() + _SAVING_SECONDS
            raise KeyboardInterrupt


def main() -> int:
    """Sets up the whole process, which a program that only calls `run` keeps as it is."""
    signal.signal(signal.SIGINT, _Interrupts())
    gc.set_threshold(*_COLLECTION_THRESHOLDS)  # with the defaults it takes a tenth of a short run
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return run(sys.argv[1:])
    except OSError as error:  # even the failure could not be printed
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _BROKEN_PIPE
        print(f"error: cannot write the output: {error.strerror}", file=sys.stderr)
        return 2
    finally:
        gc.freeze()  # nothing is worth collecting on the way out


def run(words: Sequence[str]) -> int:
    terminal, source = Terminal("--json" in words), ""
    status: Status
    try:
        given = parse(words)
        terminal = Terminal(getattr(given, "json", False), getattr(given, "quiet", False))
        named = [*getattr(given, "specs", ()), *getattr(given, "bundles", ())]
        source = named[0] if len(named) == 1 else getattr(given, "source", "")

        from nsmverify.cli.commands import COMMANDS

        return COMMANDS[given.command](given, terminal)
    except InputError as error:
        status, cause = "error", str(error)
    except Undecided as error:
        status, cause = "unknown", str(error)
    except KeyboardInterrupt:
        status, cause = "interrupted", "it was stopped before anything was proved"
    except Exception as error:
        sys.stdout.flush()  # if it is the output that failed, that is no bug
        if not isinstance(error, MemoryError | OSError):
            import traceback

            terminal.clear()
            traceback.print_exc()
        status, cause = "unknown", f"nsmverify failed: {type(error).__name__}: {error}"
    finally:
        terminal.clear()

    from nsmverify.result import Result

    result = Result(status, source, cause)
    terminal.result(result)
    return result.exit_code
