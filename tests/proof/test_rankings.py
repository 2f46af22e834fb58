"""Chains without a horizon: bumps against quadrature, and rankings that are wrong somewhere."""

from dataclasses import replace

import mpmath
import numpy as np
import onnxruntime
import pytest
from support import BACKENDS, SPECS, checked, number, search_on, spec_from, verdict_on

from nsmverify.deadline import Deadline
from nsmverify.errors import Undecided
from nsmverify.learn.export import to_onnx
from nsmverify.learn.network import Dense
from nsmverify.learn.search import GaveUp
from nsmverify.learn.units import learner, linear
from nsmverify.learn.units.bumps import Bump
from nsmverify.learn.units.clocks import Clocks
from nsmverify.learn.units.plant import Plant
from nsmverify.model.translate import condition, translate
from nsmverify.proof import order
from nsmverify.proof.methods import units
from nsmverify.proof.methods.units import integrals, pairs
from nsmverify.proof.methods.units.post import Post
from nsmverify.proof.methods.units.quadratic import expanded
from nsmverify.proof.methods.units.sums import Unit, Unsupported, as_sum
from nsmverify.proof.methods.units.uniform import SHORTFALL, under_mean
from nsmverify.terms.box import Span
from nsmverify.terms.evaluate import evaluate
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import Q
from nsmverify.terms.terms import total

BOX = "max(abs(x), abs(v), abs(y), abs(u)) > 0.2"
NORMAL = "Gaussian(0, 0.15)"


def carts(guard=BOX, noise=NORMAL, x="x + 0.5 * v", v="0.5 * v - 0.2 * x + w1"):
    """Two carts that are steered to rest."""
    return f"""
        [variables]
        x = "real"
        v = "real"
        y = "real"
        u = "real"
        [distributions]
        w1 = "{noise}"
        w2 = "{noise}"
        [dynamics]
        guard = "{guard}"
        [dynamics.next]
        x = "{x}"
        v = "{v}"
        y = "y + 0.5 * u"
        u = "0.5 * u - 0.2 * y + w2"
        [initial]
        x = [0.5, 0.6]
        v = 0
        y = [-0.6, -0.5]
        u = 0
        [query]
        type = "reachability"
        target = "max(abs(x), abs(v), abs(y), abs(u)) > 1.5"
    """


def race(x="x + 0.05 + 0.1 * v"):
    """The first cart only has to get past a line."""
    source = carts("x < 1.4", x=x, v="0.5 * v + w1")
    return source.replace('target = "max(abs(x),', 'target = "max(-x,')


@pytest.fixture(autouse=True)
def units_alone(monkeypatch):
    monkeypatch.setattr(order, "METHODS", (units.METHOD,))


def learnt(source):
    search, deadline = search_on(source), Deadline(60)
    with np.errstate(all="ignore"):
        plant = Plant(search)
        clocks = Clocks(plant, deadline)
        chains = linear.chains(plant, clocks.steps, deadline)
        return plant, chains, clocks.fitted(chains, deadline)


def proves(source, network, **named):
    try:
        return verdict_on(source, network, **named).bound
    except Undecided:
        return None


@pytest.mark.parametrize("sharpness", [0.02, 1, 30, 1e4])
def test_a_bump_is_below_its_mean_under_uniform_noise(sharpness):
    constant, bend = map(float, under_mean(Q(sharpness)))
    with mpmath.workdps(40):
        root = mpmath.sqrt(sharpness)

        def mean(u):
            tails = mpmath.erfc(root * (u - 0.5)) - mpmath.erfc(root * (u + 0.5))
            return tails * mpmath.sqrt(mpmath.pi) / (2 * root)

        assert mean(0.25) == pytest.approx(
            mpmath.quad(lambda z: mpmath.exp(-sharpness * (z - 0.25) ** 2), [-0.5, 0.25, 0.5])
        )
        for u in np.linspace(0, 2 * (0.5 + (20 / sharpness) ** 0.5), 700):
            assert mpmath.exp(constant - bend * u * u) - float(SHORTFALL) <= mean(u)
        assert mpmath.exp(constant) > 0.99 * mean(0)


def _below(source, argument, window, state):
    spec = spec_from(source)
    problem = translate(spec)
    found = integrals.Integrals(problem).below(
        expanded(number(spec, argument)), condition(spec, window, "the window")
    )
    point = dict(zip(problem.variables, map(Q, state), strict=True))
    return float(evaluate(total(a * b * x for (a, b), x in found.items()), point))


@pytest.mark.parametrize("seed", range(6))
def test_a_window_and_a_bump_that_share_their_noise(seed):
    """The second window also reads the first one's noise, and so does the exponent."""
    rng = np.random.default_rng(seed)
    source = carts(x="x + 0.5 * v + w1 / 2").replace("y + w2", "y + w2 + 0.7 * w1")
    (x, v, y, u), sharp = rng.uniform(-0.3, 0.3, 4) * (seed > 0), int(rng.integers(1, 60))
    low = -0.2 if seed < 3 else -0.1
    window = f"{low} <= v && v <= 0.2 && abs(u) <= 0.25"
    claimed = _below(source, f"-{sharp} * x^2 - 3 * y^2", window, (x, v, y, u))

    def given(w):
        mean = 0.5 * u - 0.2 * y + 0.7 * w
        chance = mpmath.ncdf(0.25, mean, 0.15) - mpmath.ncdf(-0.25, mean, 0.15)
        exponent = -sharp * (x + 0.5 * v + w / 2) ** 2 - 3 * (y + 0.5 * u) ** 2
        return mpmath.npdf(w, 0, 0.15) * chance * mpmath.exp(exponent)

    with mpmath.workdps(30):
        exact = mpmath.quad(given, [end - 0.5 * v + 0.2 * x for end in (low, 0.2)])
    assert (0.9 if seed == 0 else 0.02) < mpmath.exp(claimed) / exact <= 1


@pytest.mark.parametrize(
    ("noise", "outcomes"),
    [
        ("Uniform(-0.1, 0.3)", np.linspace(-0.1, 0.3, 20_001)[1::2]),
        ("Bernoulli(0.75)", np.array([0, 1, 1, 1])),
    ],
)
def test_a_bump_under_bounded_noise(noise, outcomes):
    sharp = 0.8 / np.ptp(outcomes) ** 2
    for x, v in np.random.default_rng(0).uniform(-0.5, 0.5, (20, 2)):
        claimed = _below(carts(noise=noise), f"-{sharp} * (v + x)^2 - x^2", "true", (x, v, 0, 0))
        exact = np.exp(-sharp * (v + 0.8 * x + outcomes) ** 2 - (x + 0.5 * v) ** 2).mean()
        assert 0.5 < np.exp(claimed) / exact <= 1


@pytest.mark.parametrize(
    "window",
    ["abs(x) <= 0.1", "v <= 0.1", "abs(v) >= 0.1", "abs(v + u) <= 0.1", "1 <= v && v <= 0"],
    ids=["without noise", "open", "not convex", "oblique", "empty"],
)
def test_other_windows_are_declined(window):
    with pytest.raises(Unsupported, match="no box"):
        _below(carts(), "-x^2", window, (0, 0, 0, 0))


def test_two_windows_on_one_draw_are_declined():
    with pytest.raises(Unsupported, match="no box"):
        _below(carts(x="x + w1"), "-y^2", "abs(x) <= 1 && abs(v) <= 1", (0, 0, 0, 0))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "source",
    [
        carts(),
        carts("x^2 + v^2 + y^2 + u^2 > 0.2"),
        carts("x > 0.1"),
        carts("abs(x - y) > 0.1"),
        carts(f"({BOX}) && y < 1.45"),
        carts(noise="Uniform(-0.3, 0.3)"),
        race(),
    ],
    ids=["box", "ball", "half-space", "slab", "two goals", "uniform", "line"],
)
def test_a_ranking_pays_the_allowance_but_no_more(source, backend):
    plant, chains, clock = learnt(source)
    network = chains.network(plant, clock)
    assert 0 < proves(source, network, backend=backend) < 0.01
    poorer = replace(chains, unpaid=chains.unpaid / 2).network(plant, clock)
    assert proves(source, poorer, backend=backend) is None


@pytest.mark.parametrize("place", [1, 5, -1])
def test_a_bump_that_is_too_high_is_rejected(place):
    plant, chains, ranking = learnt(carts())
    ranking.chain[place] = Bump(ranking.chain[place].top + 0.05, ranking.chain[place].rows)
    assert proves(carts(), chains.network(plant, ranking)) is None


def test_bumps_may_not_take_the_sum_below_zero():
    plant, chains, ranking = learnt(carts())
    network = chains.network(plant, ranking)
    lower = Dense(network.linear.weights, network.linear.bias * 0.99)
    assert proves(carts(), replace(network, linear=lower)) is None


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "wrong",
    [
        carts(BOX.replace("abs(v)", "1.1 * abs(v)")),
        carts(BOX.replace("abs(x)", "1.2 * abs(x)")),
        carts(f"{BOX} || (abs(x) < 0.001 && abs(v) < 0.001)"),
        carts(noise="Gaussian(0, 0.14)"),
    ],
    ids=["across a window", "across a bump", "in a hole", "with less noise"],
)
def test_a_ranking_for_a_model_that_differs_a_little_is_rejected(wrong, backend):
    plant, chains, ranking = learnt(carts())
    assert proves(wrong, chains.network(plant, ranking), backend=backend) is None


def test_a_ranking_that_fails_in_one_corner_is_rejected():
    """There a run is thrown far off, in a variable that only the goal reads."""
    safe, wrong = (
        carts(x="0.5 * x + w1", v=v, guard=f"({BOX}) && abs(v) <= 9").replace(
            "abs(v), abs(y), abs(u)) > 1.5", "abs(y), abs(u)) > 1.5"
        )
        for v in ("v / 2", "v / 2 + 1e6 * max(0, v - 8.9) * max(0, x - 1.4)")
    )
    plant, chains, ranking = learnt(safe)
    assert proves(safe, chains.network(plant, ranking))
    (failure,) = verdict_on(wrong, chains.network(plant, ranking)).counterexamples
    assert failure.state[0] > 1.4 and failure.state[1] > 8.9


def test_an_approach_that_stalls_in_one_corner_is_rejected():
    plant, chains, approach = learnt(race())
    stalling = race("x + 0.05 + 0.1 * v - max(0, y + u - 2.9)")
    assert proves(stalling, chains.network(plant, approach)) is None


@pytest.mark.parametrize(("last", "earns"), [(6, True), (5, False)])
def test_a_unit_that_ends_within_the_steps_has_no_surplus(last, earns):
    spec = spec_from(race())
    problem, steps = translate(spec), Span(Q(0), Q(5))
    box = dict.fromkeys(problem.variables, Span(Q(-1), Q(1)))
    unit = Unit("exp", number(spec, "-x - v / 5"), Q(1), Q(last))
    (pair,) = pairs.of_units([unit], Post(problem, box), steps)
    assert (pairs.surplus(pair, Folder(box), steps) > 0) == earns


@pytest.mark.parametrize(
    "other", ["ite(abs(v) <= 1, exp(y), 0)", "ite(abs(v) <= 1, 1 - exp(y), 0)"]
)
def test_a_window_holds_nothing_but_bumps(other):
    with pytest.raises(Unsupported, match="no sum"):
        as_sum(number(spec_from(carts()), f"exp(x) + {other}"))


def test_the_shortfall_under_uniform_noise_is_paid(monkeypatch):
    """The last bump is so low that it would be enough only if there were no shortfall."""
    source = carts("abs(x) > 0.1", "Uniform(-0.3, 0.3)")
    monkeypatch.setattr("nsmverify.learn.units.ranker.HEADS", 1e-10)
    monkeypatch.setattr("nsmverify.learn.units.bumps.SHORTFALL", 0)
    plant, chains, ranking = learnt(source)
    ranking.chain[-1] = ranking.chain[-1]._replace(top=-17.5)
    network = replace(chains, unpaid=2 * chains.unpaid).network(plant, ranking)
    assert proves(source, network) is None
    monkeypatch.setattr(integrals, "SHORTFALL", 0)
    assert proves(source, network) is not None


def test_onnxruntime_runs_a_ranking():
    plant, chains, ranking = learnt(carts())
    network = chains.network(plant, ranking)
    states = np.array([[0.6, 0, -0.6, 0], [0, 0.19, 0, 0], [0, 0.21, 0, 0], [1.51, 0, 0, 0]])
    (values,) = onnxruntime.InferenceSession(to_onnx(network)).run(None, {"state": states})
    start, inside, outside, target = values[:, 0]
    assert 0 < inside < outside < start <= proves(carts(), network) and target >= 1


def test_a_nonlinear_system_gets_a_fitted_ranking():
    """Of 8 million simulated runs from the worst corner, 716 left the box."""
    search = search_on((SPECS / "many" / "drone_reach_avoid_4d.toml").read_text())
    learner.learn_untrained(search, Deadline(120))
    assert 8e-5 < search.best.bound < 0.03


CURVED = carts(v="0.5 * v - 0.2 * x + 0.02 * sin(4 * y) + w1")


def test_a_curve_is_taken_at_its_worst_without_fitting():
    search, deadline = search_on(CURVED), Deadline(60)
    with np.errstate(all="ignore"):
        plant = Plant(search)
        clock = Clocks(plant, deadline).sure
        network = linear.chains(plant, clock.steps, deadline).network(plant, clock)
    assert proves(CURVED, network) < 0.01
    assert proves(CURVED.replace("0.02 * sin", "0.03 * sin"), network) is None


def test_a_fitted_bump_that_is_too_high_is_mended(monkeypatch):
    monkeypatch.setattr("nsmverify.learn.units.ranker._GOOD_ENOUGH", 0)
    search, deadline = search_on(CURVED), Deadline(60)
    with np.errstate(all="ignore"):
        plant = Plant(search)
        clocks = Clocks(plant, deadline)
        chains = linear.chains(plant, clocks.steps, deadline)
        ranking = clocks.fitted(chains, deadline)
        ranking.chain[8:] = [bump._replace(top=bump.top + 0.1) for bump in ranking.chain[8:]]
        failures = verdict_on(CURVED, chains.network(plant, ranking), most=9).counterexamples
        assert clocks.mend(np.array([failure.state for failure in failures], float), deadline)
        assert proves(CURVED, chains.network(plant, clocks.fitted(chains, deadline))) < 0.01


def test_runs_that_never_stop_get_a_true_reason():
    with pytest.raises(GaveUp, match="time to stop"):
        learner.learn(search_on(carts("true")), Deadline(60))


def test_auto_takes_six_variables_without_a_horizon(monkeypatch):
    monkeypatch.undo()
    result = checked(SPECS / "many" / "dock_6d.toml")
    assert result.learner == "neural" and 3e-6 < result.bound < 2e-3
