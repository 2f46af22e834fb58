"""Any program that reads SMT-LIB on its standard input, as the backend `external:COMMAND`."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO

from nsmverify.proof.backend import Answer
from nsmverify_external import replies

_MOST_OUTPUT = 2**24


class External:
    """Runs the command afresh for each script. It has no clock: its worker is killed on time."""

    def __init__(self, command: str = "") -> None:
        words = shlex.split(command)
        if not words:
            raise ValueError("it needs a command, as in external:yices-smt2")
        program = shutil.which(words[0]) or shutil.which(
            words[0], path=os.path.dirname(sys.executable)
        )
        if program is None:
            raise ValueError(f"there is no program {words[0]!r}")
        self._command = [program, *words[1:]]

    def version(self) -> str:
        for reply in replies.expressions(self._run("(get-info :version)\n").stdout):
            match reply:
                case [":version", str(version)]:
                    return version.strip('"')
        return "unknown"

    def solve(self, script: str, names: Sequence[str], seconds: float) -> Answer:
        """A verdict counts only if it is all that the solver says, and the solver ends well.

        Some solvers report a bad command, skip it and answer for the rest. Asking for a model
        is itself an error after "unsat", so the model comes from a second run.
        """
        run = self._run(script + "\n")
        lines = (line.strip() for line in run.stdout.splitlines())
        said = [line for line in lines if line not in ("", "success")]
        if run.returncode == 0 and "(error" not in run.stderr:
            if said == ["unsat"]:
                return Answer("unsat")
            if said == ["sat"]:
                return self._with_model(script, names) if names else Answer("sat")
        output = " ".join([*said, *run.stderr.split()])[:300]
        return Answer("unknown", reason=f"it printed {output!r}, with exit code {run.returncode}")

    def _with_model(self, script: str, names: Sequence[str]) -> Answer:
        request = "".join(f"(get-value (|{name}|))\n" for name in names)
        run = self._run(f"(set-option :produce-models true)\n{script}\n{request}")
        return Answer("sat", replies.model(run.stdout))

    def _run(self, text: str) -> subprocess.CompletedProcess[str]:
        pipe = subprocess.PIPE
        with (
            subprocess.Popen(self._command, stdin=pipe, stdout=pipe, stderr=pipe) as process,
            ThreadPoolExecutor(2) as threads,
        ):
            assert process.stdin and process.stdout and process.stderr
            output = threads.submit(_drain, process.stdout)
            errors = threads.submit(_drain, process.stderr)
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.write(text.encode())
            return subprocess.CompletedProcess(
                self._command, process.wait(), output.result(), errors.result()
            )


def _drain(stream: IO[bytes]) -> str:
    """Closing the pipe stops a program that prints without end."""
    with stream:
        data = stream.read(_MOST_OUTPUT)
    if len(data) == _MOST_OUTPUT:
        raise ValueError("the solver printed too much")
    return data.decode(errors="replace")
