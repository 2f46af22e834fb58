"""What a real terminal shows."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

from commands.samples import COMMAND

GREEN = "\x1b[1;32mverified\x1b[0m"
HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


def screen(*words, **environment):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100", **environment}
    shown = b""
    with subprocess.Popen([*COMMAND, *words], stdout=theirs, stderr=theirs, env=environment) as run:
        os.close(theirs)
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while chunk := terminal.read(4096):
                shown += chunk
    assert run.returncode == 0
    return shown.decode()


def test_progress_is_redrawn_and_then_gives_way_to_the_result():
    shown = screen("check", "walk.toml")
    progress, result = shown.rsplit(SHOW_CURSOR, 1)
    assert "round 1" in progress
    assert "cells done, best bound 0.1" in progress
    assert GREEN in result
    assert HIDE_CURSOR not in result


def test_quiet_and_no_color_leave_plain_text(bundle):
    shown = screen("recheck", bundle, "--quiet", NO_COLOR="1", COLUMNS="70")
    assert shown.startswith("verified: walk.bundle")
    assert "\x1b" not in shown
    assert max(map(len, shown.splitlines())) <= 70


def test_a_dumb_terminal_gets_plain_lines(bundle):
    shown = screen("recheck", bundle, TERM="dumb")
    assert shown.startswith("proving walk.bundle")
    assert "\x1b" not in shown


def test_help_imports_nothing_slow():
    program = (
        "import atexit, sys; from nsmverify.cli.main import main; "
        "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); main()"
    )
    done = subprocess.run([sys.executable, "-c", program, "check", "--help"], capture_output=True)
    assert b"--learner" in done.stdout
    imported = set(done.stderr.decode().split())
    assert "nsmverify.cli.arguments" in imported
    assert not imported & {"numpy", "rich", "lark", "gmpy2", "cryptography", "importlib.metadata"}
