"""A small spec whose answer is known, and ways to run the command on it."""

import json
import os
import sys
import time
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import psutil

PROGRAMS = Path(sys.executable).parent
COMMAND = [sys.executable, "-m", "nsmverify"]

WALK = """\
description = "A walk between two walls."

[constants]
up = 0.25

[variables]
x = "int"

[dynamics]
guard = "x > 0"
body = "coin ~ Bernoulli(up); x += 2 * coin - 1"

[initial]
x = 2

[query]
type = "reachability"
target = "x >= 4"
"""

CERTAIN = WALK.replace('"x > 0"', '"true"').replace("x += 2 * coin - 1", "x += coin")


def truth(up="0.25"):
    """The gambler's ruin formula, from the middle of 0 to 4."""
    odds = (1 - Fraction(up)) / Fraction(up)
    return 1 / (1 + odds**2)


def tight(bound, up="0.25"):
    return truth(up) <= Fraction(bound) <= truth(up) * Fraction("1.0001")


def save(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str

    @property
    def lines(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def json(self):
        (only,) = self.lines
        return only

    @property
    def verdict(self):
        return self.code, self.json["status"]


def eventually(condition):
    for _ in range(6000):
        if found := condition():
            return found
        time.sleep(0.01)
    raise AssertionError("it never happened")


def descendants(pid=None):
    return psutil.Process(pid or os.getpid()).children(recursive=True)


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
