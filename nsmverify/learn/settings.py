"""What steers the search for a certificate. None of it can change what a bound means."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from nsmverify.errors import InputError

Reader = Callable[[Any], Any]
"""Turns a value or its text into a setting, or raises ValueError with what was expected."""


def _one_of(*choices: str) -> Reader:
    def read(value: Any) -> str:
        if str(value).lower() not in choices:
            raise ValueError("one of " + ", ".join(choices))
        return str(value).lower()

    return read


def _whole(least: int, most: int) -> Reader:
    def read(value: Any) -> int:
        text = str(value).strip()
        if not (text.isdecimal() and len(text) < 30 and least <= int(text) <= most):
            raise ValueError(f"a whole number from {least} to {most:,}")
        return int(text)

    return read


def _between(low: float, high: float) -> Reader:
    def read(value: Any) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not low < number < high:
            raise ValueError(f"a number above {low:g} and below {high:g}")
        return number

    return read


def _several(each: Reader, least: int, most: int, example: str) -> Reader:
    def read(value: Any) -> tuple[Any, ...]:
        parts = value if isinstance(value, list | tuple) else str(value).split(",")
        try:
            if least <= len(parts) <= most:
                return tuple(map(each, parts))
        except ValueError as error:
            raise ValueError(f"a list such as {example}, each {error}") from None
        raise ValueError(f"a list such as {example}")

    return read


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def _setting(default: Any, read: Reader, explanation: str) -> Any:
    return field(default=default, metadata={"read": read, "help": explanation})


LEARNERS = ("auto", "neural", "mesh", "linear", "exponential")


@dataclass(frozen=True)
class Settings:
    """Each field is a flag of `check` and a keyword of the API. A switch has a `--no-` form too."""

    learner: str = _setting("auto", _one_of(*LEARNERS), ", ".join(LEARNERS))
    seed: int = _setting(0, _whole(0, 2**63 - 1), "the same seed gives the same certificate")
    precision: float = _setting(
        5e-5, _between(0, 1), "stop when more work would lower the bound by less than this fraction"
    )
    rule: str = _setting("framed", _one_of("framed", "plain"), "the proof rule: framed or plain")
    invariant: bool = _setting(True, _switch, "guess and prove an invariant, and work inside it")
    preset: str | None = _setting(None, _one_of("paper"), "paper: the method as it was published")
    hidden: tuple[int, ...] | None = _setting(
        None, _several(_whole(1, 256), 1, 8, "8,4"), "widths of the hidden layers, such as 8,4"
    )
    expectation: str = _setting(
        "exact",
        _one_of("exact", "sampled"),
        "the post-expectation in training: exact (program-aware) or sampled (program-agnostic)",
    )
    samples: int | None = _setting(
        None, _whole(10, 20_000), "how many states the neural learner samples at first"
    )
    successors: int | None = _setting(
        None, _whole(1, 10**6), "random successors of each state, with --expectation sampled"
    )
    counterexamples: int = _setting(
        64, _whole(1, 10_000), "the most counterexamples that the neural learner takes a round"
    )
    lp: bool = _setting(
        True, _switch, "solve for the output layer; else train a sum of ReLUs on three losses"
    )
    beta: tuple[float, ...] = _setting(
        (10.0, 1e5, 1.0),
        _several(_between(0, 1e12), 3, 3, "10,1e5,1"),
        "with --no-lp: weights of the indicating, non-increasing and minimisation losses",
    )
    softplus: bool = _setting(True, _switch, "with --no-lp: train with Softplus in place of ReLU")
    alpha: float = _setting(
        1e5, _between(0, 1e12), "with --no-lp: the value that V is trained to on the target"
    )
    steps: int = _setting(2000, _whole(1, 10**7), "with --no-lp: gradient steps in the first round")
    learning_rate: float = _setting(0.02, _between(0, 100), "with --no-lp: Adam's first step size")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """The given values, where they are not None, over those of their preset, if any."""
        readers = {f.name: f.metadata["read"] for f in fields(cls)}
        chosen = {}
        for name, value in given.items():
            if name not in readers:
                raise InputError(f"unknown setting {name!r}; the choices are {', '.join(readers)}")
            try:
                if value is not None:
                    chosen[name] = readers[name](value)
            except ValueError as error:
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} must be {error}, not {str(value)[:40]!r}") from None
        return cls(**PRESETS.get(chosen.get("preset", ""), {}) | chosen)


PRESETS: dict[str, dict[str, Any]] = {
    "paper": {"learner": "neural", "rule": "plain", "lp": False, "counterexamples": 1}
}
