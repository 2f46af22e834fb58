"""`simulate`, `explain`, `example` and `backends`: the commands that prove nothing."""

import os
from math import comb

import pytest
from commands.samples import WALK, save, truth
from support import SPECS

from nsmverify.report.estimate import interval


def test_simulate_brackets_the_truth_and_is_repeatable(cli):
    words = ["simulate", "walk.toml", "--set", "up=0.4", "--runs", 30_000, "--json"]
    outcome = cli(*words)
    low, high = outcome.json["reach_interval"]
    assert outcome.verdict == (0, "estimated")
    assert low < truth("0.4") < high < low + 0.02
    assert "reach_upper_exact" not in outcome.json
    assert cli(*words).json == outcome.json
    assert os.listdir() == ["walk.toml"]


def test_simulate_starts_where_it_looks_worst_and_says_that_it_is_no_proof(cli):
    spec = WALK.replace("x = 2", "x = [1, 3]").replace("reachability", "safety")
    out = cli("simulate", save("walk.toml", spec)).out
    assert "from x = 3" in out
    assert "<= P(safe) <= 0.6" in out
    assert "not a proof" in out


def test_runs_that_are_cut_off_may_end_either_way(cli):
    found = cli("simulate", "walk.toml", "--steps", 1, "--runs", 100, "--json").json
    assert (found["unfinished"], found["reach_interval"]) == (100, [0, 1])


def test_simulate_reports_a_step_without_meaning(cli):
    outcome = cli("simulate", save("walk.toml", WALK.replace("(up)", "(x / 2)")))
    assert outcome.code == 2
    assert "outside [0, 1], at x = 3" in outcome.err


def test_the_interval_leaves_the_stated_mass_in_each_tail():
    def mass(p, counts):
        return sum(comb(20, k) * p**k * (1 - p) ** (20 - k) for k in counts)

    low, high = interval(3, 0, 20, 0.9)
    assert mass(low, range(3, 21)) == pytest.approx(0.05)
    assert mass(high, range(4)) == pytest.approx(0.05)


def test_explain(cli):
    found = cli("explain", "walk.toml", "--set", "up=1/3", "--json").json
    assert found["target"] == "x >= 4"
    paths = {(path["probability"], path["successor"]) for path in found["paths"]}
    assert paths == {("1/3", "(x + 1)"), ("2/3", "(x - 1)")}
    assert sorted(found["post_expectation"]) == ["1/3 * W(x + 1)", "2/3 * W(x - 1)"]


def test_twenty_coins_make_twenty_one_paths(cli):
    body = "; ".join(f"c{k} ~ Bernoulli(up); x += c{k}" for k in range(20))
    save("walk.toml", WALK.replace("coin ~ Bernoulli(up); x += 2 * coin - 1", body))
    assert len(cli("explain", "walk.toml", "--json").json["paths"]) == 21


def test_every_example_is_listed_printed_and_explained(cli):
    shipped = {path.stem: path for path in SPECS.rglob("*.toml")}
    assert {line.split()[0] for line in cli("example").out.splitlines()} == shipped.keys()
    for name, path in shipped.items():
        assert cli("example", name).out == path.read_text(encoding="utf-8")
        assert "E[W(next)] = " in cli("explain", path).out
    assert "did you mean 'cliff'?" in cli("example", "clif").err


def test_backends(cli):
    versions = {line["name"]: line["version"] for line in cli("backends", "--json").lines}
    assert versions["z3"][0].isdigit()
    assert versions["cvc5"][0].isdigit()
    assert "external:yices-smt2" in versions["external"]
