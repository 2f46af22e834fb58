"""Which learner runs, and when the search stops."""

import pytest
from support import SPECS, searched

from nsmverify.learn import exponential, mesh, neural
from nsmverify.learn.search import GaveUp

RUIN = SPECS / "queries/ruin_capped.toml"


def noisy(following, noise, query='invariant = "-2 <= x <= 2"'):
    return f"""
        [variables]
        x = "real"
        [distributions]
        w = "{noise}"
        [dynamics.next]
        x = "{following}"
        [initial]
        x = 0
        [query]
        type = "invariance"
        {query}
    """


@pytest.fixture
def trained(monkeypatch):
    """The searches that came to the neural learner."""
    searches = []
    monkeypatch.setattr(neural, "learn", lambda search, _: searches.append(search))
    return searches


def raising(error):
    def learn(*_):
        raise error

    return learn


@pytest.mark.parametrize(
    ("spec", "winner"),
    [("cliff", "mesh"), ("large/zeroconf", "mesh"), ("unbounded/gambler", "exponential")],
)
def test_the_structure_picks_the_learner(trained, spec, winner):
    assert searched(SPECS / f"{spec}.toml").best.learner == winner
    assert not trained


def test_training_is_the_last_resort(trained, monkeypatch):
    monkeypatch.setattr(mesh, "learn", raising(GaveUp("too large")))
    monkeypatch.setattr(exponential, "learn", raising(GaveUp("no drift")))
    search = searched(RUIN)
    assert trained == [search]
    assert search.notes == ["mesh: too large", "exponential: no drift"]


def test_a_learner_that_breaks_spares_the_others(trained, monkeypatch):
    monkeypatch.setattr(mesh, "learn", raising(MemoryError()))
    search = searched(RUIN)
    assert search.best.learner == "exponential"
    assert search.warnings == ["the mesh learner broke down: MemoryError()"]


@pytest.mark.parametrize("learner", ["auto", "neural", "mesh"])
@pytest.mark.parametrize(
    ("following", "noise", "reason"),
    [
        ("0.5 * x + w", "Gaussian(0, 0.01)", "Gaussian noise is sure to carry x"),
        ("0.9 * x + w", "Uniform(-1, 1)", "simulated runs reached the target"),
    ],
)
def test_a_certain_target_is_not_trained_on(trained, learner, following, noise, reason):
    search = searched(noisy(following, noise), learner=learner)
    assert search.best is None
    assert reason in search.notes[-1]
    assert not trained


@pytest.mark.parametrize(
    "spec",
    [
        noisy("0.5 * x + w", "Gaussian(0, 0.5)", 'invariant = "-2 <= x <= 2"\nhorizon = 10'),
        noisy("x * (0.5 + w)", "Gaussian(0, 0.1)"),
        noisy("x - 1 + w", "Gaussian(0, 1)", 'invariant = "x <= 2"'),
    ],
    ids=["horizon", "fading noise", "escape"],
)
def test_an_uncertain_target_is_not_given_up(trained, spec):
    assert [searched(spec, learner="neural")] == trained
