"""The neural learner with its output-layer LP, end to end."""

import pytest
from support import BACKENDS, SPECS, search_on, searched, verdict_on

from nsmverify.errors import OutOfTime, Undecided
from nsmverify.learn import auto
from nsmverify.network.proto import pb

PAPER = SPECS / "paper"
FAULTY_LOOP = 1 - (0.4995 / 0.5005) ** 9


def walk(start=5, top=30, guard="x > 0", rise=0.3):
    return f"""
    [variables]
    x = "int"
    [dynamics]
    guard = "{guard}"
    body = "up ~ Bernoulli({rise}); x += 2 * up - 1"
    [initial]
    x = {start}
    [query]
    type = "reachability"
    target = "x >= {top}"
    """


def ruin(start, top, rise=0.3):
    odds = (1 - rise) / rise
    return (odds**start - 1) / (odds**top - 1)


def neural(source, **options):
    return searched(source, learner="neural", **options)


def bound_of(search):
    assert search.best is not None, search.notes
    assert search.best.learner == "neural"
    return float(search.best.bound)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("name", "truth", "published"),
    [
        ("faulty_loop", 0.0178389, 0.0184),
        ("faulty_concave", 0.118388, 0.1356),
        ("faulty_regions", 0.0406529, 0.0411),
        ("repulse100", 9.5556e-20, 0.0268),
    ],
)
def test_it_meets_the_published_bounds(name, truth, published, backend):
    assert truth <= bound_of(neural(PAPER / f"{name}.toml", backend=backend)) <= published


def test_continuous_noise():
    search = neural(PAPER / "faulty_uniform.toml")
    assert 0.018499 <= bound_of(search) <= 0.0221
    assert search.best.enclosures


def test_two_noises_are_fitted_by_iteration():
    source = """
    [variables]
    x = "real"
    [distributions]
    u = "Uniform(-1, 1)"
    w = "Uniform(-1, 1)"
    [dynamics]
    guard = "x > 0"
    body = "x += u + w"
    [initial]
    x = 2
    [query]
    type = "reachability"
    target = "x >= 4"
    """
    assert 0.5 <= bound_of(neural(source, hidden="6", samples=200)) <= 0.6


def test_errors_are_relative_where_values_are_small():
    truth = ruin(5, 20)
    assert truth < 1e-5
    assert truth <= bound_of(neural(walk(top=20), hidden="24")) <= 1.1 * truth


def test_the_bound_holds_on_a_whole_initial_set():
    truth = ruin(7, 10)
    assert truth <= bound_of(neural(walk(start="[2, 7]", top=10))) <= 1.001 * truth


def test_the_same_seed_gives_the_same_certificate():
    first, again, other = (
        neural(walk(top=60, rise=0.45), hidden="6", seed=seed).best.certificate
        for seed in (3, 3, 4)
    )
    assert first == again != other


def test_hidden_sets_the_layers():
    search = neural(walk(top=12), hidden="8,4")
    assert ruin(5, 12) <= bound_of(search) < 5 / 12
    graph = pb.ModelProto.FromString(search.best.certificate).graph
    shapes = [tuple(tensor.dims) for tensor in graph.initializer]
    assert sum(node.op_type == "Relu" for node in graph.node) == 2
    assert (1, 8) in shapes
    assert any(shape[0] == 8 and 1 <= shape[-1] <= 4 for shape in shapes if len(shape) == 2)


@pytest.mark.parametrize("invariant", [True, False])
def test_the_plain_rule_gets_a_network_that_needs_no_frame(invariant):
    source = PAPER / "faulty_loop.toml"
    search = neural(source, rule="plain", invariant=invariant)
    assert FAULTY_LOOP <= bound_of(search) <= 0.0184
    assert (search.best.invariant != "true") == invariant
    verdict = verdict_on(source, search.best.certificate, None, search.best.invariant, "plain")
    assert verdict.bound == search.best.bound


def test_counterexamples_repair_what_sampled_successors_miss(monkeypatch):
    search = search_on(walk(top=10), learner="neural", expectation="sampled", successors=300)
    verdicts, offer = [], search.offer
    monkeypatch.setattr(search, "offer", lambda *a: verdicts.append(offer(*a)) or verdicts[-1])
    auto.run(search)
    assert ruin(5, 10) <= bound_of(search) < 0.1
    assert any(verdict.counterexamples for verdict in verdicts)
    assert search.best.bound == min(v.bound for v in verdicts if v.bound is not None)


def test_a_model_of_five_variables_gets_a_ridge():
    names = "abcde"
    total = " + ".join(names)
    moves = "; ".join(f"if k == {i} then {v} += s fi" for i, v in enumerate(names))
    source = f"""
    variables = {{ {", ".join(f'{v} = "int"' for v in names)} }}
    initial = {{ {", ".join(f"{v} = 1" for v in names)} }}
    distributions = {{ k = "DiscreteUniform(0, 4)", s = "Categorical(1: 0.05, -1: 0.95)" }}
    dynamics = {{ guard = "{total} > 0", body = "{moves}" }}
    query = {{ type = "reachability", target = "{total} >= 60" }}
    """
    assert ruin(5, 60, 0.05) <= bound_of(neural(source)) < 1e-6


def test_a_state_space_without_end_is_walled_off():
    search = neural(walk(top=10**12), hidden="16")
    assert bound_of(search) < 1e-3
    graph = pb.ModelProto.FromString(search.best.certificate).graph
    assert any(node.op_type == "ReduceMax" for node in graph.node)


def test_runs_that_go_round_for_ever_add_nothing():
    assert 0.116363 <= bound_of(neural(SPECS / "queries" / "ruin_capped.toml")) <= 0.1164


def test_a_start_that_is_stopped_has_the_bound_zero():
    assert bound_of(neural(walk(start=0))) == 0


def test_one_live_state_and_a_far_tail():
    source = """
    variables = { x = "real" }
    initial = { x = 0 }
    dynamics = { body = "w ~ Gaussian(0, 1); x += w" }
    query = { type = "reachability", target = "x >= 7", horizon = 1 }
    """
    assert 1.27e-12 <= bound_of(neural(source)) < 1e-7


def test_it_says_when_it_finds_nothing():
    search = neural(walk(start=-5, guard="true", top=0), hidden="2")
    assert search.best is None
    assert "could be proved below 1" in search.notes[0]


@pytest.mark.parametrize(("failure", "goes_on"), [(OutOfTime, False), (Undecided, True)])
def test_what_was_proved_survives_a_failure_of_the_checker(monkeypatch, failure, goes_on):
    search = search_on(PAPER / "faulty_concave.toml", learner="neural")
    offer, refused = search.offer, []

    def only_once(*arguments):
        if search.best is None:
            return offer(*arguments)
        refused.append(search.best)
        raise failure("no answer")

    monkeypatch.setattr(search, "offer", only_once)
    auto.run(search)
    assert search.best is refused[0]
    assert (len(refused) > 1) == goes_on
