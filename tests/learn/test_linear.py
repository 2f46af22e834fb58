"""The linear learner, end to end. The expected bounds are the best lines, worked out by algebra."""

import pytest
from escaping import reach, walk
from support import BACKENDS, SPECS, searched

import nsmverify

PAPER = SPECS / "paper"
FAIR = "Categorical(1: 0.5, -1: 0.5)"


def assert_best(source, best, **options):
    search = searched(source, learner="linear", **options)
    assert search.best is not None, search.notes
    assert best * (1 - 1e-12) <= search.best.bound <= best * (1 + 2e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("faulty_loop", 9 * 0.001 / 0.5005),
        ("faulty_concave", 9 * 0.01 / 0.505),
        ("faulty_uniform", 10 * 0.001 / 0.5005),
        ("repulse100", 12 / 103),
        ("repulse100_uniform", 12 / 102),
    ],
)
def test_the_benchmarks(name, best, backend):
    assert_best(PAPER / f"{name}.toml", best, backend=backend)


def test_the_plain_rule():
    assert_best(PAPER / "repulse100.toml", 12 / 103, rule="plain")


def test_a_martingale_has_no_slack_and_needs_none():
    assert_best(walk("x += w", {"x": [1, 3]}, query=reach("x >= 7"), w=FAIR), 3 / 7)


def test_an_endless_strip_keeps_its_exact_direction():
    query = reach("3 * x - 7 * y >= 100")
    source = walk(
        "x += v; y += w", {"x": 10, "y": 0}, guard="3 * x - 7 * y > 0", query=query, v=FAIR, w=FAIR
    )
    assert_best(source, 39 / 109)


def test_a_tiny_bound_over_a_long_range():
    query = reach("x >= 1000000000000")
    assert_best(walk("x += w", {"x": 1}, query=query, w=FAIR), 1e-12)


@pytest.mark.parametrize("draw", ["Exponential(1)", "Poisson(1)", "Geometric(0.5)"])
def test_noise_without_end_enters_by_its_mean(draw):
    source = walk(
        "x += w - 1", {"x": 4}, sort="real", guard="x >= 0", query=reach("x >= 49"), w=draw
    )
    assert_best(source, 5 / 50)


def test_an_assert_that_noise_decides():
    body, query = "x += w; assert(x < 49)", 'type = "assertion"'
    assert_best(walk(body, {"x": 4}, sort="real", query=query, w="Uniform(-1, 1)"), 5 / 50)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (SPECS / "unbounded" / "gambler.toml", "no linear certificate gives a bound below 1"),
        (PAPER / "faulty_marbles.toml", "no linear certificate gives a bound below 1"),
        (SPECS / "continuous" / "thermostat.toml", "the program is not affine in t^2"),
        (walk("x += w", {"x": 3}, query=reach("x^2 >= 50"), w=FAIR), "not affine in x^2"),
        (walk("x += sin(w)", {"x": 3}, sort="real", w="Uniform(0, 1)"), "not affine in its noise"),
    ],
)
def test_it_says_why_it_has_nothing(source, reason):
    search = searched(source, learner="linear")
    assert search.best is None
    assert reason in search.notes[0]


def test_its_bundle_is_an_ordinary_one(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    out = tmp_path / "loop.bundle"
    found = nsmverify.check(PAPER / "faulty_loop.toml", learner="linear", out=out, jobs=1)
    again = nsmverify.recheck(out, backends="cvc5", jobs=1)
    assert (found.learner, found.status, again.status) == ("linear", "verified", "verified")
