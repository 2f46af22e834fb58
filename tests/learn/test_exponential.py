"""The exponential learner, end to end. Truths are closed forms, or sums over a long window."""

import math

import numpy as np
import pytest
from escaping import reach, walk
from support import BACKENDS, SPECS, search_on, searched

from nsmverify.learn.exponential import learn
from nsmverify.learn.search import GaveUp

BET = "Categorical(1: 0.75, -1: 0.25)"


def bound(source, **options):
    search = searched(source, learner="exponential", **options)
    assert search.best is not None, search.notes
    return float(search.best.bound)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("name", "truth", "looseness"),
    [
        ("gambler", 3.0**-5, 1e-6),
        ("pursuit", (4 / 9) ** 12, 1e-6),
        ("surplus", 0.00129349862665, 5e-3),
        ("gaussian_drift", 2.544e-5, 1e-2),
    ],
)
def test_shipped_walks(name, truth, looseness, backend):
    found = bound(SPECS / "unbounded" / f"{name}.toml", backend=backend)
    assert truth <= found <= truth * (1 + looseness)


def ruin_probability(moves, start, modes=1, window=200):
    """`moves(x, m)` lists (chance, next x, next m). Beyond the window a walk counts as escaped."""
    matrix, ruined = np.eye(window * modes), np.zeros(window * modes)
    for x in range(1, window + 1):
        for m in range(modes):
            for chance, to, mode in moves(x, m):
                if to <= 0:
                    ruined[(x - 1) * modes + m] += chance
                elif to <= window:
                    matrix[(x - 1) * modes + m, (to - 1) * modes + mode] -= chance
    return np.linalg.solve(matrix, ruined)[(start - 1) * modes]


def bets(up, x, modes=(0,)):
    return [(p / len(modes), x + d, m) for p, d in ((up, 1), (1 - up, -1)) for m in modes]


LATTICE = {
    "overshoot": (
        walk("x += w", {"x": 20}, w="Categorical(2: 0.6, -3: 0.2, -1: 0.2)"),
        ruin_probability(lambda x, _: [(0.6, x + 2, 0), (0.2, x - 3, 0), (0.2, x - 1, 0)], 20),
        1e-4,
    ),
    "a drift towards the border, near it": (
        walk("x += 2 * w - 1", {"x": 15}, w="Bernoulli(ite(x < 10, 0.4, 0.8))"),
        ruin_probability(lambda x, _: bets(0.4 if x < 10 else 0.8, x), 15),
        1e-4,
    ),
    "three regimes": (
        walk(
            "x += 2 * w - 1; m = s",
            {"x": 10, "m": 0},
            w="Bernoulli(ite(m == 1, 0.4, 0.9))",
            s="DiscreteUniform(0, 2)",
        ),
        ruin_probability(lambda x, m: bets(0.4 if m == 1 else 0.9, x, range(3)), 10, modes=3),
        2,
    ),
    "two regimes": (
        walk(
            "x += 2 * w - 1; m = s",
            {"x": 10, "m": 0},
            w="Bernoulli(ite(m == 1, 0.4, 0.9))",
            s="Bernoulli(0.5)",
        ),
        ruin_probability(lambda x, m: bets(0.4 if m == 1 else 0.9, x, range(2)), 10, modes=2),
        2,
    ),
    "Geometric": (walk("x += 1 - w", {"x": 15}, w="Geometric(0.6)"), (2 / 3) ** 16, 0.51),
    "branching": (walk("x = w", {"x": 5}, w="Poisson(1.5 * x)"), 0.417188356134**5, 1e-5),
    "a family": (walk("x += w", {"x": [5, 10**9]}, w=BET), 3.0**-5, 1e-5),
    "an assert": (
        walk("x += w; assert(x > 0)", {"x": 5}, guard="true", query='type = "assertion"', w=BET),
        3.0**-5,
        1e-5,
    ),
    "two sides": (
        walk("if x > 0 then x += w else x -= w fi", {"x": -5}, guard="x != 0", w=BET),
        3.0**-5,
        1e-5,
    ),
    "either of two": (
        walk("x += v; y += w", {"x": 5, "y": 6}, guard="x > 0 && y > 0", v=BET, w=BET),
        1 - (1 - 3.0**-5) * (1 - 3.0**-6),
        2e-3,
    ),
    "a moving border": (
        walk(
            "x += w; y += 1",
            {"x": 0, "y": 0},
            guard="true",
            query=reach("x >= 5 + y / 2"),
            w="Bernoulli(0.3)",
        ),
        (3 / 7) ** 10,
        1e-5,
    ),
}


@pytest.mark.parametrize("name", LATTICE)
def test_walks_on_a_lattice(name):
    source, truth, looseness = LATTICE[name]
    assert truth * (1 - 1e-9) <= bound(source) <= truth * (1 + looseness)


def test_claims_so_rare_that_the_best_rate_is_at_the_pole():
    source = walk("x += 30 - w", {"x": 5}, sort="real", w="Exponential(1)")
    assert math.exp(-35) <= bound(source) <= 1.05 * math.exp(-35)


def test_a_horizon_gives_the_reflection_bound_or_less():
    """Above: Doob's inequality. Below: the chance of being past the border at the last step."""
    query = reach("x >= 40", horizon=100)
    source = walk("x += w", {"x": 0}, sort="real", guard="true", query=query, w="Gaussian(0, 1)")
    assert math.erfc(4 / math.sqrt(2)) / 2 < bound(source) < math.exp(-8) * 1.001


def test_a_curved_target_is_no_worse_than_the_box_around_it():
    draw, start = "Gaussian(1, 1)", {"x": 4, "y": 4}
    source = walk("x += v; y += w", start, sort="real", guard="x^2 + y^2 > 1", v=draw, w=draw)
    assert math.exp(-30) < bound(source) < math.exp(-12) * 1.05


@pytest.mark.parametrize(
    ("name", "truth", "limit"),
    [("paper/repulse100_uniform", 3.6e-61, 5e-61), ("continuous/thermostat", 1.3e-12, 4e-9)],
)
def test_bounded_problems_gain_too(name, truth, limit):
    assert truth < bound(SPECS / f"{name}.toml") < limit


def test_the_plain_rule():
    assert bound(SPECS / "unbounded" / "gambler.toml", rule="plain") == pytest.approx(3.0**-5)


def test_the_same_seed_gives_the_same_certificate():
    source = LATTICE["overshoot"][0]
    first, second = (searched(source, learner="exponential").best for _ in range(2))
    assert first.certificate == second.certificate


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (walk("x += 2 * w - 1", {"x": 10}, w="Bernoulli(0.5)"), "bound below 1"),
        (walk("x *= w", {"x": 9}, sort="real", guard="x > 1", w="Uniform(0.8, 1.4)"), "not added"),
        (walk("x += w", {"x": 1}, guard="x % 7 != 0", w=BET), "half-space"),
    ],
)
def test_it_says_why_it_has_nothing(source, reason):
    search = search_on(source)
    with pytest.raises(GaveUp, match=reason):
        learn(search, search.deadline)


def test_it_offers_nothing_that_cannot_beat_the_best_bound():
    search = searched(SPECS / "queries" / "ruin_capped.toml", learner="mesh")
    search.offer = None
    with pytest.raises(GaveUp, match="proved already"):
        learn(search, search.deadline)


def test_a_target_out_of_reach_gets_the_bound_0():
    assert bound(walk("x += w", {"x": 1}, w="Poisson(2)")) == 0


def test_an_assert_that_an_endless_draw_decides():
    query = 'type = "assertion"'
    source = walk("x += 1 - w; assert(x > 0)", {"x": 15}, query=query, w="Geometric(0.6)")
    assert (2 / 3) ** 16 <= bound(source) <= (2 / 3) ** 15 * 1.001
