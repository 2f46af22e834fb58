"""The cases and methods of the paper's evaluation, and the record of one run."""

import tomllib
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from processes import ROOT

CASES = tomllib.loads(Path(__file__).with_name("paper.toml").read_text())
METHODS = {
    "linear": "Farkas",
    "sampled": "Preset, sampled",
    "exact": "Preset, exact",
    "neural": "`neural`",
    "default": "Default",
}
BACKENDS = ("z3", "cvc5")


def spec_of(case: str) -> Path:
    return next((ROOT / "specs").rglob(f"{case}.toml"))


def published(case: str, method: str) -> float | None:
    """The paper's bound. For a method that it lacks, the better of its two neural ones."""
    names = [method] if method in ("linear", "sampled", "exact") else ["sampled", "exact"]
    return min((CASES[case][name]["bound"] for name in names if name in CASES[case]), default=None)


@dataclass(frozen=True)
class Run:
    """`bound` is exact, or None if none was proved. Times are in seconds; `whole` is the process's.

    `rechecks` has the time that each backend took to prove the bundle again, or None if it did not.
    """

    case: str
    method: str
    seed: int
    bound: str | None
    learner: str | None
    learn: float
    verify: float
    whole: float
    megabytes: float
    rechecks: dict[str, float | None]
    machine: str

    @property
    def meets_published(self) -> bool:
        goal = published(self.case, "neural")
        return self.bound is not None and Fraction(self.bound) <= Fraction(str(goal))

    def __str__(self) -> str:
        found = f"{float(Fraction(self.bound)):.4g}" if self.bound else "no bound"
        return f"{self.case}, {self.method}, seed {self.seed}: {found} in {self.whole:.1f} s"
