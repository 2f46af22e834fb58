"""Random systems in four or five variables: no chain's bound is below what simulation shows."""

import os
from contextlib import suppress

import numpy as np
from scipy.stats import binom
from support import search_on

from nsmverify.deadline import Deadline
from nsmverify.errors import OutOfTime
from nsmverify.learn.search import GaveUp
from nsmverify.learn.units import learner

FIRST = int(os.environ.get("NSMVERIFY_FIRST_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("NSMVERIFY_PROGRAMS", "6")))
RUNS = 20_000


def system(seed):
    """A spec, and how many runs reach its target in a simulation that shares no code with it."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 6))
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.4) + 2 * np.eye(size)
    matrix = (matrix * rng.uniform(0.4, 0.75) / np.abs(np.linalg.eigvals(matrix)).max()).round(2)
    scales = (rng.uniform(0.08, 0.2, size) * (rng.random(size) < 0.8)).round(2)
    uniform, bend = rng.random(size) < 0.2, rng.choice([0, 0.02])
    goal, radius = rng.choice(["box", "ball", "line", "horizon"]), round(rng.uniform(0.2, 0.45), 2)
    names, wall = [f"x{k}" for k in range(size)], round(rng.uniform(0.7, 1.1), 2)

    lines = ["[variables]", *(f'{x} = "real"' for x in names), "[distributions]"]
    laws = ("Uniform(-1.5, 1.5)" if flat else "Gaussian(0, 1)" for flat in uniform)
    lines += [f'w{k} = "{law}"' for k, law in enumerate(laws)]
    guard = {
        "box": " || ".join(f"abs({x}) > {radius}" for x in names[:3]),
        "ball": " + ".join(f"{x}^2" for x in names) + f" > {radius}^2",
        "line": f"x0 > {radius} - 0.3",
        "horizon": "true",
    }[goal]
    lines += ["[dynamics]", f'guard = "{guard}"', "[dynamics.next]"]
    for k, x in enumerate(names):
        terms = [f"({a}) * {y}" for a, y in zip(matrix[k], names, strict=True)]
        terms += [f"{scales[k]} * w{k}", f"{bend * (k == 1)} * sin(3 * x0)"]
        lines.append(f'{x} = "{" + ".join(terms)}"')
    lines += ["[initial]", *(f"{x} = {0.5 * (x == 'x0')}" for x in names), "[query]"]
    target = " || ".join(f"abs({x}) > {wall}" for x in names)
    lines += ['type = "reachability"', f'target = "{target}"', "horizon = 12" * (goal == "horizon")]

    def step(x):
        noise = np.where(uniform, rng.uniform(-1.5, 1.5, x.shape), rng.normal(size=x.shape))
        return x @ matrix.T + scales * noise + np.outer(bend * np.sin(3 * x[:, 0]), np.eye(size)[1])

    def going(x):
        return {
            "box": np.abs(x[:, :3]).max(1) > radius,
            "ball": np.square(x).sum(1) > radius**2,
            "line": x[:, 0] > radius - 0.3,
            "horizon": np.ones(len(x), bool),
        }[goal]

    states, hits = np.tile(0.5 * np.eye(size)[0], (RUNS, 1)), 0
    for _ in range(12 if goal == "horizon" else 300):
        states = step(states[going(states)])
        lost = np.abs(states).max(1, initial=0) > wall
        states, hits = states[~lost], hits + lost.sum()
    return "\n".join(lines), hits


def bound_of(source):
    search = search_on(source)
    with suppress(GaveUp, OutOfTime):
        learner.learn_untrained(search, Deadline(20))
    return float(search.best.bound) if search.best else 1.0


def test_no_bound_is_below_the_share_of_runs():
    bounded = 0
    for seed in SEEDS:
        source, hits = system(seed)
        bound = bound_of(source)
        assert binom.sf(hits - 1, RUNS, bound) > 1e-6, f"seed {seed}: {hits} hits, bound {bound}"
        bounded += bound < 1
    assert bounded > len(SEEDS) / 2
