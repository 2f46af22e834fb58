"""The [settings] table: defaults for learning. It cannot name a backend, command, key or path."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from nsmverify.spec.document import Entry
from nsmverify.spec.fields import choice, fields, flag, must_be, number, whole_number
from nsmverify.spec.spec import Setting


def _one_of(*choices: str) -> Callable[[Entry], str]:
    return lambda entry: choice(entry, entry.key.lower(), choices)


def _listed(entry: Entry) -> list[Entry]:
    if isinstance(entry.value, list):
        return entry.value
    if isinstance(entry.value, str):
        return [replace(entry, value=part) for part in entry.value.split(",")]
    return [entry]


def _count(entry: Entry) -> int:
    return whole_number(entry, 1)


def _positive(entry: Entry) -> float:
    value = number(entry)
    if not Fraction(1, 10**12) < value < 10**12:
        raise must_be(entry, "a number above 1e-12 and below 1e12")
    return float(value)


def _beta(entry: Entry) -> str:
    weights = _listed(entry)
    if len(weights) != 3:
        raise must_be(entry, "the weights of the three losses, such as [10, 1e5, 1]")
    return ",".join(str(_positive(weight)) for weight in weights)


def _hidden(entry: Entry) -> str:
    widths = _listed(entry)
    if not 0 < len(widths) <= 100:
        raise must_be(entry, "the widths of 1 to 100 layers, such as [8, 4]")
    return ",".join(str(_count(width)) for width in widths)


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
    "samples": _count,
    "successors": _count,
    "counterexamples": _count,
    "lp": flag,
    "beta": _beta,
    "softplus": flag,
    "alpha": _positive,
    "steps": _count,
    "learning_rate": _positive,
}


def read_settings(entry: Entry | None) -> dict[str, Setting]:
    return {key: _READERS[key](item) for key, item in fields(entry, _READERS).items()}
