"""The time and memory of whole processes."""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parent.parent
NSMVERIFY = Path(sys.executable).with_name("nsmverify")

_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Measured:
    """`answer` is the last line of the output, read as JSON."""

    seconds: float
    megabytes: float
    answer: dict[str, Any]


def _watch(pid: int, done: Event, peaks: list[int]) -> None:
    while not done.wait(_POLL_SECONDS):
        with suppress(psutil.Error):
            parent = psutil.Process(pid)
            family = [parent, *parent.children(recursive=True)]
            peaks.append(sum(process.memory_info().rss for process in family))


def measure(command: Sequence[object]) -> Measured:
    """Memory is the peak of the resident sets of the process and its workers, added up.

    A signing key that the command makes is its own, and byte code is cached as it is for users.
    """
    with tempfile.TemporaryDirectory() as config, tempfile.TemporaryFile() as output:
        environment = {**os.environ, "XDG_CONFIG_HOME": config}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        done, peaks, started = Event(), [0], time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL, env=environment
        )
        Thread(target=_watch, args=(process.pid, done, peaks), daemon=True).start()
        process.wait()
        seconds = time.perf_counter() - started
        done.set()
        output.seek(0)
        lines = output.read().splitlines()
    if not lines:
        raise RuntimeError(f"{command} printed nothing, and ended with {process.returncode}")
    return Measured(seconds, max(peaks) / 1e6, json.loads(lines[-1]))


def summary(runs: Sequence[Measured]) -> Measured:
    """The median time and the greatest memory."""
    seconds = statistics.median(run.seconds for run in runs)
    return Measured(seconds, max(run.megabytes for run in runs), runs[-1].answer)


def machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    system = f"{platform.system()} on {platform.machine()}, Python {platform.python_version()}"
    return f"{os.cpu_count()} cores and {memory:.0f} GiB, {system}"
