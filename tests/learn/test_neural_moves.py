"""The post-expectation that training sees, against values worked out by hand."""

import numpy as np
import pytest
from scipy.stats import norm
from support import SPECS, search_on

from nsmverify.learn.neural.steppers import ProgramAgnostic, ProgramAware, stepper
from nsmverify.learn.neural.window import Window

GAUSSIAN = """
[variables]
x = "real"
[distributions]
w = "Gaussian(-0.5, 1)"
[dynamics]
guard = "x > -20"
body = "x += w"
[initial]
x = 0
[query]
type = "reachability"
target = "x >= 3"
"""


def moves_at(source, states, capped=False, **settings):
    search = search_on(source, **settings)
    step = stepper(search, Window(search, 1, to_ends=True, walls=False), capped)
    return step, step(np.array(states, float), search.deadline)


@pytest.mark.parametrize(
    ("expectation", "kind", "error"),
    [("exact", ProgramAware, 1e-12), ("sampled", ProgramAgnostic, 0.02)],
)
def test_discrete_draws(expectation, kind, error):
    source = SPECS / "paper" / "repulse100.toml"
    step, moves = moves_at(source, [[1], [50], [100]], capped=True, expectation=expectation)
    assert isinstance(step, kind)
    assert moves.reached == pytest.approx([0, 0, 0.5], abs=error)
    assert moves.chances @ moves.successors[:, 0] == pytest.approx([1, 49.5, 49], rel=error)


@pytest.mark.parametrize(("expectation", "error"), [("exact", 0.02), ("sampled", 0.1)])
def test_continuous_noise(expectation, error):
    _, moves = moves_at(GAUSSIAN, [[-8], [2]], capped=True, expectation=expectation)
    assert moves.reached[1] == pytest.approx(norm.sf(1.5), rel=error)
    assert (moves.chances @ (moves.successors[:, 0] + 8) ** 2)[0] == pytest.approx(1.25, rel=error)


def test_quadrature_sees_tails_that_samples_miss():
    _, moves = moves_at(GAUSSIAN, [[-1]], capped=True)
    assert moves.reached[0] == pytest.approx(norm.sf(4.5), rel=0.2)


def test_the_plain_rule_reads_the_network_beyond_the_borders():
    _, moves = moves_at(SPECS / "paper" / "repulse100.toml", [[0], [100]], rule="plain")
    assert not moves.reached.any()
    assert sorted(moves.successors[:, 0]) == [-2, 1, 98, 101]


def test_border_samples_reach_the_corners_of_an_oblique_region():
    source = GAUSSIAN.replace('x = "real"', 'x = "real"\ny = "real"').replace("x = 0", "x=0\ny=0")
    source = source.replace("x > -20", "x > -1 && y > -1").replace("x >= 3", "x + y >= 3")
    search = search_on(source.replace("x += w", "x += w; y -= w / 2"))
    window = Window(search, 1, to_ends=True, walls=False)
    states = window.on_borders(window.uniform(search.rng(), 200), search.rng())
    assert search.survey.simulator.kinds(states)[1].all()
    for corner in ((-1, -1), (4, -1), (-1, 4)):
        assert np.abs(states - corner).max(axis=1).min() < 0.01
