"""No learner, rule or backend proves a bound below a random program's exact probability.

For a long run: NSMVERIFY_PROGRAMS=2000 pytest tests/properties/test_learners.py
"""

from collections import Counter, defaultdict
from fractions import Fraction

import pytest
from properties.generator import example, seeds
from support import BACKENDS, searched

from nsmverify.errors import InputError, Undecided
from nsmverify.model.numbers import as_fraction

TIGHT = Fraction(10_001, 10_000)
NEGLIGIBLE = Fraction(1, 10**250)
RUNS = {
    "auto": (1, {}),
    "mesh": (4, {"learner": "mesh"}),
    "linear": (4, {"learner": "linear"}),
    "exponential": (4, {"learner": "exponential"}),
    "plain rule": (8, {"rule": "plain", "timeout": 3}),
    "neural": (40, {"learner": "neural", "timeout": 8}),
}
"""Each run is made on one program in so many, with these settings."""


def outcome(case, **settings):
    try:
        best = searched(case.text, **{"timeout": 20} | settings).best
    except InputError:
        return "refused" if case.truth is None else "wrongly refused"
    except Undecided:
        best = None
    if best is None:
        return "no bound" if case.truth is None or case.truth * TIGHT >= 1 else "missed"
    bound = as_fraction(best.bound)
    if case.truth is None or bound < case.truth:
        return "unsound"
    return "tight" if bound <= case.truth * TIGHT + NEGLIGIBLE else "loose"


def outcomes(seed):
    for offset, (run, (period, settings)) in enumerate(RUNS.items()):
        turn, due = divmod(seed, period)
        if due == offset % period:
            try:
                yield run, outcome(example(seed), backend=BACKENDS[turn % 2], **settings)
            except Exception as error:
                yield run, f"crashed with {error!r}"


@pytest.fixture(scope="module")
def results():
    """The seeds that had each outcome, for each run."""
    found = {run: defaultdict(list) for run in RUNS}
    for seed in seeds(8):
        for run, result in outcomes(seed):
            found[run][result].append(seed)
    return found


def having(results, *kinds):
    return {
        (run, result): found
        for run, outcomes in results.items()
        for result, found in outcomes.items()
        if result.startswith(kinds)
    }


def test_no_bound_is_unsound(results, capsys):
    counts = {run: Counter({k: len(v) for k, v in found.items()}) for run, found in results.items()}
    default = counts["auto"]
    with capsys.disabled():
        print(f"\n{default.total()} programs; tight means within 0.01% of the truth")
        for run, count in counts.items():
            proved = count["tight"] + count["loose"] + count["unsound"]
            print(f"{run:>12}: {count.total()} runs, {proved} bounds proved, {dict(count)}")
        print("unsound:", sum(count["unsound"] for count in counts.values()))
        print("default bounds more than 0.01% above the truth:", default["loose"])
        short = having({"auto": results["auto"]}, "loose", "missed", "wrongly")
        for (_, result), found in short.items():
            print(f"default {result}, seeds:", *found)
    assert not having(results, "unsound")
    assert default["tight"]


def test_nothing_crashes(results):
    assert not having(results, "crashed")
