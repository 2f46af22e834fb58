"""The [settings] table: defaults for learning. It cannot name a backend, command, key or path."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from nsmverify.spec.document import Entry
from nsmverify.spec.fields import choice, fields, flag, must_be, number, whole_number
from nsmverify.spec.spec import Setting


def _one_of(*choices: str) -> Callable[[Entry], str]:
    return lambda entry: choice(entry, entry.key.lower(), choices)


def _hidden(entry: Entry) -> str:
    if isinstance(entry.value, list):
        widths = entry.value
    elif isinstance(entry.value, str):
        widths = [replace(entry, value=part) for part in entry.value.split(",")]
    else:
        widths = [entry]
    if not 0 < len(widths) <= 100:
        raise must_be(entry, "the widths of 1 to 100 layers, such as [8, 4]")
    return ",".join(str(whole_number(width, 1)) for width in widths)


def _timeout(entry: Entry) -> float:
    seconds = number(entry)
    if not Fraction(1, 1000) <= seconds <= 10**6:
        raise must_be(entry, "a number of seconds from 0.001 to 1e6")
    return float(seconds)


def _precision(entry: Entry) -> float:
    gain = number(entry)
    if not Fraction(1, 10**300) <= gain < 1:
        raise must_be(entry, "above 0 and below 1")
    return float(gain)


_READERS: dict[str, Callable[[Entry], Setting]] = {
    "learner": _one_of("auto", "neural", "mesh", "linear", "exponential"),
    "hidden": _hidden,
    "seed": lambda entry: whole_number(entry, 0),
    "timeout": _timeout,
    "precision": _precision,
    "expectation": _one_of("exact", "sampled"),
    "rule": _one_of("framed", "plain"),
    "preset": _one_of("paper"),
    "invariant": flag,
}


def read_settings(entry: Entry | None) -> dict[str, Setting]:
    return {key: _READERS[key](item) for key, item in fields(entry, _READERS).items()}
