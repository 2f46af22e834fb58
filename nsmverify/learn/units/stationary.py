"""One exponential for each face, which pays for its own expectation but for an allowance.

It suits a drift away from the face that only a border far from it undoes, as in a queue.
"""

from collections.abc import Sequence

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.learn.arrays import ArrayFunction
from nsmverify.learn.simulation import sample_box
from nsmverify.learn.units.chains import HEADROOM, Chain, Chains
from nsmverify.learn.units.linear import deviations
from nsmverify.learn.units.matrices import as_rows, homogeneous, short
from nsmverify.learn.units.plant import Plant
from nsmverify.proof.methods.units.post import Post
from nsmverify.proof.methods.units.sums import Unit, Unsupported
from nsmverify.terms.mesh import Floats
from nsmverify.terms.numbers import INF, ONE
from nsmverify.terms.terms import total

_SAMPLES = 4_000
_AT_AN_END = 0.15
"""Of the coordinates of the samples, for each end of the box."""
_RATES = 2.0**-5, 2.0**6
"""The least and the greatest, over the runs' deviation across the face."""
_ROUNDS = 22
"""Of the golden section, which then knows a rate to a few parts in 10,000."""
_GOLDEN = (5**0.5 - 1) / 2


def chains(
    plant: Plant,
    steps: float,
    known: Sequence[Floats],
    rng: np.random.Generator,
    deadline: Deadline,
) -> Chains | None:
    """`known` are states to be tried with the samples. None unless all faces are linear."""
    if plant.faces[:, 1:, 1:].any():
        return None
    points = sample_box({v: plant.box[v] for v in plant.given}, rng, _SAMPLES, plant.low)
    ends = rng.random(points.shape)
    points = np.where(
        ends < _AT_AN_END, plant.low, np.where(ends > 1 - _AT_AN_END, plant.high, points)
    )
    for k, state in enumerate(known):
        points[k :: len(known) * 20, : len(state)] = state
    points = points[plant.live(points)]
    states, post = homogeneous(points[:, : len(plant.names)]), Post(plant.problem, plant.box)

    def tried(row: Floats) -> tuple[float, float, Floats]:
        """The bound, what a step leaves unpaid, and the row."""
        deadline.check()
        row = row + HEADROOM * np.eye(len(row))[0]
        unit = Unit("exp", plant.term(row), ONE)
        try:
            later = total(a * b * x for (a, b), x in post(unit).items())
        except Unsupported:
            return INF, INF, row
        (exponents,) = ArrayFunction([later], plant.given)(points.T)
        unpaid = max(np.max(np.exp(exponents) - np.exp(states @ row), initial=0.0), 0.0)
        return np.exp(homogeneous(plant.starts) @ row).max() + steps * unpaid, unpaid, row

    found = []
    for face, deviation in zip(plant.faces, deviations(plant), strict=True):
        row = as_rows(face)
        low, high = np.log(np.array(_RATES) / deviation)
        inner = high - _GOLDEN * (high - low)
        best = tried(row * short(np.exp(inner)))
        for _ in range(_ROUNDS):
            other = low + high - inner
            trial = tried(row * short(np.exp(other)))
            if (trial[0], other) < (best[0], inner):
                best, inner, other = trial, other, inner
            low, high = (other, high) if other < inner else (low, other)
        if not best[0] < 1:
            return None
        found.append(best)
    unpaid = sum(unpaid + 1e-3 * bound / steps for bound, unpaid, _ in found)
    return Chains([Chain(exponents=row[None]) for _, _, row in found], unpaid, unpaid * steps)
