"""The method as it was published."""

import pytest
import torch
from support import SPECS, searched, verdict_on

from nsmverify.errors import InputError
from nsmverify.learn.neural import published
from nsmverify.learn.settings import Settings
from nsmverify.network.proto import pb

LOOP = SPECS / "paper" / "faulty_loop.toml"


@pytest.mark.parametrize("expectation", ["exact", "sampled"])
@pytest.mark.parametrize(
    ("path", "hidden", "truth"),
    [
        ("paper/repulse100", "3", 9.5556e-20),
        ("cliff", "4", 8.6039e-10),
        ("paper/faulty_loop", "1", 0.0178389),
        ("paper/faulty_concave", "3,1", 0.118388),
    ],
)
def test_it_certifies_the_four_listed_programs(path, hidden, truth, expectation):
    source = SPECS / f"{path}.toml"
    best = searched(source, preset="paper", hidden=hidden, expectation=expectation).best
    assert truth <= best.bound < 0.25
    assert verdict_on(source, best.certificate, best.bound, best.invariant, "plain", "cvc5").bound
    graph = pb.ModelProto.FromString(best.certificate).graph
    layers = ["Gemm", "Relu"] * len(hidden.split(","))
    assert [node.op_type for node in graph.node] == [*layers, "MatMul", "Identity"]


def test_continuous_noise():
    best = searched(SPECS / "paper" / "faulty_uniform.toml", preset="paper", hidden="1").best
    assert 0.018499 <= best.bound < 0.05


def test_the_three_losses():
    values = torch.tensor([0.25, 0.5, 0.75, 1.5], dtype=torch.float64)
    data = published.Dataset(
        points=torch.zeros(4, 1),
        initial=torch.tensor([0, 1]),
        target=torch.tensor([2, 3]),
        others=torch.tensor([0, 1]),
        successors=torch.tensor([[0, 2], [0, 1]]),
        chances=torch.full((2, 2), 0.5),
        reached=torch.zeros(2),
    )
    assert published.indicating_loss(values, data) == 0.25 / 2
    assert published.non_increasing_loss(values, data) == 0.25 / 2
    assert published.minimisation_loss(values, data) == 0.75 / 2


def test_each_setting_of_the_preset_can_be_overruled():
    preset = Settings.of({"preset": "paper"})
    assert (preset.learner, preset.rule, preset.lp) == ("neural", "plain", False)
    assert (preset.beta, preset.softplus, preset.counterexamples) == ((10, 1e5, 1), True, 1)
    given = {"rule": "framed", "lp": True, "beta": (1, 2, 3), "counterexamples": 5}
    chosen = Settings.of({"preset": "paper", **given})
    assert {name: getattr(chosen, name) for name in given} == given


def test_training_follows_its_settings_and_nothing_else():
    def certificate(**settings):
        return searched(LOOP, **{"preset": "paper", "steps": 120, **settings}).best.certificate

    changes = [
        {"seed": 1},
        {"hidden": "2"},
        {"beta": "5,1e4,2"},
        {"alpha": 3000},
        {"softplus": False, "alpha": 3000},
        {"steps": 130},
        {"learning_rate": 0.03},
    ]
    found = [certificate(**change) for change in changes]
    assert len(set(found)) == len(changes)
    assert certificate(**changes[0]) == found[0]


def test_without_an_invariant_counterexamples_come_from_beyond_the_samples():
    source = SPECS / "paper" / "repulse100.toml"
    best = searched(source, preset="paper", hidden="3", invariant=False, steps=800).best
    assert best.invariant == "true"
    assert verdict_on(source, best.certificate, rule="plain").bound == best.bound < 0.25


def test_it_says_when_the_architecture_is_too_small():
    search = searched(SPECS / "paper" / "faulty_marbles.toml", preset="paper", hidden="1", steps=50)
    assert search.best is None
    assert "none of 3 networks" in search.notes[0]


@pytest.mark.parametrize(
    ("name", "value"), [("hidden", "8,0"), ("beta", "1,2"), ("expectation", "guess"), ("alpha", 0)]
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=f"--{name} must be"):
        Settings.of({name: value})
