"""Chains of units: their expectations against quadrature, and chains that are wrong somewhere."""

import math
from dataclasses import replace

import mpmath
import numpy as np
import onnxruntime
import pytest
from support import BACKENDS, SPECS, checked, number, search_on, spec_from, verdict_on

from nsmverify.deadline import Deadline
from nsmverify.errors import Undecided
from nsmverify.learn.export import to_onnx
from nsmverify.learn.units import linear
from nsmverify.learn.units.chains import TAIL_WEIGHT, Chain, Chains
from nsmverify.learn.units.clock import Horizon
from nsmverify.learn.units.plant import Plant
from nsmverify.model.translate import translate
from nsmverify.proof import order
from nsmverify.proof.methods import units
from nsmverify.proof.methods.units import excess
from nsmverify.proof.methods.units.axes import Axes
from nsmverify.proof.methods.units.peak import peak
from nsmverify.proof.methods.units.post import Post
from nsmverify.proof.methods.units.quadratic import greatest, value_at
from nsmverify.proof.methods.units.sides import Side, least_mixture
from nsmverify.proof.methods.units.sums import Unit, Unsupported, as_sum, tangents
from nsmverify.terms.box import Span, point_box
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import INF, Q
from nsmverify.terms.terms import TRUE, total


def ring(
    noise="Gaussian(0, 0.1)", extra="", target="max(abs(a), abs(b), abs(c), abs(d)) >= 1", more=""
):
    names = "abcd"
    lines = ["[variables]", *(f'{v} = "real"' for v in names), more, "[distributions]"]
    lines += [*(f'w{v} = "{noise}"' for v in names), "[dynamics.next]"]
    lines += [
        f'{v} = "0.7 * {v} - 0.1 * {u} + w{v}{extra * (v == "a")}"'
        for v, u in zip(names, "bcda", strict=True)
    ]
    lines += [
        "[initial]",
        *(f"{v} = [-0.2, 0.2]" for v in names),
        "[query]",
        'type = "reachability"',
    ]
    return "\n".join([*lines, f'target = "{target}"', "horizon = 5", ""])


@pytest.fixture(autouse=True)
def units_alone(monkeypatch):
    """So that no other method proves, slowly, what this one should."""
    monkeypatch.setattr(order, "METHODS", (units.METHOD,))


def chains_for(source):
    plant = Plant(search_on(source))
    with np.errstate(all="ignore"):
        return plant, linear.chains(plant, plant.horizon, Deadline(60))


def proves(*given, **named):
    try:
        return verdict_on(*given, **named).bound
    except Undecided:
        return None


DENSITIES = {
    "Gaussian(0.1, 0.3)": (lambda w: mpmath.npdf(w, 0.1, 0.3), [-mpmath.inf, 0, mpmath.inf]),
    "Uniform(-0.5, 1)": (lambda w: 1 / mpmath.mpf(1.5), [-0.5, 1]),
    "Exponential(5)": (lambda w: 5 * mpmath.exp(-5 * w), [0, 1, mpmath.inf]),
}


@pytest.mark.parametrize(
    ("kind", "argument", "noise", "loss"),
    [
        *(("exp", "3 * a - 2", noise, 1e-9) for noise in DENSITIES),
        ("erf", "4 * a - 9", "Gaussian(0.1, 0.3)", 1e-9),
        ("exp", "2 * a^2 - a - 1", "Gaussian(0.1, 0.3)", 1e-9),
        ("exp", "a - 3 * a^2", "Gaussian(0.1, 0.3)", 1e-9),
        ("exp", "a^2 / 4 + a", "Uniform(-0.5, 1)", 0.2),
    ],
)
def test_a_units_expectation(kind, argument, noise, loss):
    spec = spec_from(ring(noise, " + sin(a) / 8"))
    problem, (density, limits) = translate(spec), DENSITIES[noise]
    (a, *_), term = problem.variables, number(spec, argument)
    post = Post(problem, dict.fromkeys(problem.variables, Span(Q(-1), Q(1))))
    bound = total(x * y * factor for (x, y), factor in post(Unit(kind, term, Q(1), INF)).items())
    height = mpmath.exp if kind == "exp" else lambda x: mpmath.erfc(-x)
    coefficients = np.polyfit(
        [-1, 0, 1], [float(Folder(point_box({a: Q(x)})).range(term)[1]) for x in (-1, 0, 1)], 2
    )
    for x in (-0.75, 0.0, 0.875):
        state = dict.fromkeys(problem.variables, Q(0)) | {a: Q(x)}
        mean = 0.7 * x + np.sin(x) / 8
        with mpmath.workdps(30):
            exact = mpmath.quad(
                lambda w, m=mean: (
                    height(mpmath.polyval(list(coefficients.round(9)), m + w)) * density(w)
                ),
                limits,
            )
            claimed = height(float(Folder(point_box(state)).range(bound)[1]))
        assert 1 - 1e-11 < claimed / exact < 1 + loss


def test_no_quadratic_exceeds_its_bound_on_the_cube():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(300, 5, 5)) * 10.0 ** rng.integers(-3, 3, (300, 1, 1))
    matrices = matrices + matrices.mT - rng.random((300, 1, 1)) * 3 * matrices @ matrices.mT
    found, points = greatest(matrices), np.clip(rng.uniform(-1.5, 1.5, (400, 1, 4)), -1, 1)
    assert (value_at(matrices, points) <= found.bound).all()
    assert (value_at(matrices, found.point) <= found.bound).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "source",
    [
        ring(),
        ring("Uniform(-0.3, 0.3)"),
        ring("Exponential(30)"),
        ring("Categorical(-0.25: 0.5, 0.25: 0.5)"),
        ring(extra=" + wb / 2 + push", more='[choices]\npush = "AnyReal(-0.05, 0.05)"'),
        ring(target="a^2 + b^2 + c^2 + d^2 >= 1.5"),
        ring(target="a + 0.3 * b >= 1"),
    ],
    ids=["Gaussian", "uniform", "exponential", "discrete", "choice", "ball", "half-space"],
)
def test_a_chain_is_proved_and_fails_if_one_unit_is_lowered(source, backend):
    plant, chains = chains_for(source)
    assert 0 < proves(source, chains.network(plant, Horizon(plant.horizon)), backend=backend) < 0.05
    longest = max((c.tails if len(c.tails) else c.exponents for c in chains.members), key=len)
    longest.reshape(len(longest), -1)[len(longest) // 2, 0] -= 0.01
    assert proves(source, chains.network(plant, Horizon(plant.horizon)), backend=backend) is None


@pytest.mark.parametrize(
    "wrong",
    [
        ring(extra=" + max(0, a + b + c + d - 3.9)"),
        ring().replace("horizon = 5", "horizon = 6"),
        ring(extra=" + 2 * jump").replace(
            "[distributions]", '[distributions]\njump = "Bernoulli(1e-6)"'
        ),
        ring(target="max(abs(a), abs(b), abs(c), abs(d)) >= 1 || a + b >= 1.9"),
    ],
    ids=["in one corner", "on one more step", "in a far tail", "on a part of the target"],
)
def test_a_chain_for_a_model_that_differs_a_little_is_rejected(wrong):
    plant, chains = chains_for(ring())
    assert proves(wrong, chains.network(plant, Horizon(plant.horizon))) is None


def test_a_chain_that_ends_early_needs_its_allowance():
    source = ring().replace("horizon = 5", "horizon = 200")
    plant, chains = chains_for(source)
    assert max(map(len, chains.members)) < 100 and proves(
        source, chains.network(plant, Horizon(plant.horizon))
    )
    assert (
        proves(
            source, replace(chains, unpaid=chains.unpaid / 2).network(plant, Horizon(plant.horizon))
        )
        is None
    )


@pytest.mark.parametrize("noise", ["Uniform(-0.3, 0.3)", "Gaussian(0, 0.2)"])
def test_onnxruntime_runs_a_chain(noise):
    source = ring(noise)
    plant, chains = chains_for(source)
    session = onnxruntime.InferenceSession(to_onnx(chains.network(plant, Horizon(plant.horizon))))
    (values,) = session.run(None, {"state": np.array([[0.2, -0.2, 0.2, -0.2, 0], [1, 0, 0, 0, 5]])})
    assert (
        0 < values[0, 0] <= proves(source, chains.network(plant, Horizon(plant.horizon)))
        and values[1, 0] >= 1
    )


def test_training_bounds_a_saturated_system(monkeypatch):
    """With a third of the usual steps, and no help from single units."""
    from nsmverify.learn.units import learner

    monkeypatch.setattr(learner, "_STEPS", 150)
    monkeypatch.setattr(learner, "_BRIEF", 0)
    source = ring(
        extra=" + max(-0.05, min(0.05, -b))", target="max(abs(a), abs(b), abs(c), abs(d)) >= 0.8"
    )
    search = search_on(source)
    learner.learn(search, Deadline(60))
    assert 1e-8 < search.best.bound < 0.1


def test_independent_draws_multiply(monkeypatch):
    """Ten queues have over 100,000 paths. Another method bounds V at the start."""
    monkeypatch.undo()
    assert 1.25e-7 < checked(SPECS / "many" / "ten_queues.toml").bound < 1e-5


def test_chains_are_cut_to_what_can_be_read(monkeypatch):
    source = ring().replace("horizon = 5", "horizon = 40")
    whole = sum(map(len, chains_for(source)[1].members))
    monkeypatch.setattr(linear, "MAX_WORK", 300 * whole)
    plant, cut = chains_for(source)
    assert sum(map(len, cut.members)) < whole
    assert proves(source, cut.network(plant, Horizon(plant.horizon))) < 1


def test_a_network_too_large_to_read_is_no_fault_of_the_user(monkeypatch):
    monkeypatch.setattr("nsmverify.network.limits.MAX_WORK", 1_000)
    search = search_on(ring())
    plant, chains = chains_for(ring())
    with pytest.raises(Undecided, match="too large"):
        search.offer(chains.network(plant, Horizon(plant.horizon)), Deadline(60))


def test_no_tangent_cuts_the_logarithm_of_a_tail():
    slopes, offsets = tangents()
    with mpmath.workdps(40):
        for x in np.linspace(-30, 6, 1_500):
            gap = (offsets + slopes * x).min() - float(mpmath.log(mpmath.erfc(-x)))
            assert gap > -1e-12 and (gap < 1.1e-3 or not -8 < x < 4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("margin", "right"), [(0.01, True), (-0.01, False)])
def test_an_exponential_pays_for_a_tail_down_to_its_tangent(margin, right, backend):
    source = ring(target="max(abs(a), abs(b), abs(c), abs(d)) >= 0.8").replace("= 5", "= 1")
    plant, chains = chains_for(source)
    members = []
    for head in (chain.tails[0] for chain in chains.members):
        mean = (
            head
            @ plant.linearised
            / np.sqrt(1 + 2 * np.square(head[1:] @ plant.noise.matrix).sum())
        )
        slope = 2 * np.exp(-9) / np.sqrt(np.pi) / math.erfc(3)
        tangent = slope * mean
        tangent[0] += np.log(TAIL_WEIGHT * math.erfc(3)) + 3 * slope + margin
        members.append(Chain(head[None], tangent[None]))
    network = Chains(members, 1e-12, 0.0).network(plant, Horizon(1))
    assert (proves(source, network, backend=backend) is not None) == right


FAR = """
    [variables]
    a = "real"
    b = "real"
    c = "real"
    d = "real"
    [dynamics.next]
    a = "2 * a"
    [initial]
    a = [0.5e170, 0.6e170]
    b = 0
    c = 0
    d = 0
    [query]
    type = "reachability"
    target = "abs(a) >= 1e170"
"""


def test_a_coefficient_that_underflows_still_counts(monkeypatch):
    """Every run reaches the target. With the square's factor taken as 0, none would."""
    monkeypatch.setattr(excess, "_MOST_FOR_A_PAIR", 100)
    spec = spec_from(FAR)
    problem = translate(spec)
    v = as_sum(number(spec, "exp(21 * (a / 1e170)^2 - 20)"))
    (a, *others), prover = problem.variables, search_on(FAR).prover(Deadline(60))
    box = dict.fromkeys(others, Span(Q(0), Q(0))) | {a: Span(Q(10) ** 169, Q(10) ** 170)}
    with pytest.raises(Unsupported, match="no bound"):
        peak(v, TRUE, box, prover)
    pair = excess.Pair("exp", Q(1), Post(problem, box)(v.units[0]), None)
    found = excess.Excesses([pair], [1e-3], [], TRUE, Axes(problem.step.successor, box))
    found.run(prover)
    assert found.failed[0] or found.proved[0] > 1


@pytest.mark.parametrize("certificate", ["exp(1)", "1e-200 * 1e-200 * exp(a) + exp(b)"])
def test_odd_sums_are_declined_without_a_crash(certificate):
    assert proves(ring(), certificate) is None


def test_a_mixture_bounds_the_difference_wherever_both_constraints_hold():
    """The cutoff is concave, so that its multiplier is searched for."""
    rng = np.random.default_rng(0)
    d, a, roots = rng.normal(size=(3, 200, 4, 4))
    b = -3 * roots @ roots.mT
    b[:, 0, 0] = 4
    d, a, b = (Side(x + x.mT, np.zeros(200)) for x in (d, a, b))
    total, found = least_mixture(d, a, b)
    points = np.clip(rng.uniform(-1.3, 1.3, (2_000, 1, 3)), -1, 1)
    counts = (value_at(a.matrix, points) >= 0) & (value_at(b.matrix, points) >= 0)
    assert counts.any() and (value_at(d.matrix, points) <= found.bound)[counts].all()
    assert (value_at(total.matrix, points) <= found.bound).all()
    assert (found.bound < greatest(d.matrix).bound).mean() > 0.5


def test_a_square_that_underflows_hides_no_initial_state():
    """From a = 0, one step reaches the target with probability 0.136."""
    source = """
        [variables]
        a = "real"
        b = "real"
        c = "real"
        d = "real"
        [distributions]
        w = "Gaussian(-1, 1)"
        [dynamics.next]
        c = "c + w"
        [initial]
        a = [-1.6e-162, 1.6e-162]
        b = 0
        c = -0.1
        d = 0
        where = "b + 1e100 * a * (a + b) <= 1e-230"
        [query]
        type = "reachability"
        target = "a + b + c >= 0"
    """
    assert proves(source, "exp(a + b + c + 0.001)") > 0.9


def test_a_range_beyond_floats_is_declined():
    source = FAR.replace("abs(a) >= 1e170", "abs(a) >= 1e200 * 1e200")
    both = "exp(11 * a / 1e200 / 1e200 - 10) + exp(-11 * a / 1e200 / 1e200 - 10)"
    with pytest.raises(Undecided, match="beyond floats"):
        verdict_on(source, both)
