"""A ranking for a goal that runs drift towards: one exponential, whose expectation falls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.learn import lp
from nsmverify.learn.network import Network, Units
from nsmverify.learn.units.matrices import as_rows, homogeneous
from nsmverify.learn.units.plant import Plant
from nsmverify.proof.methods.units import pairs
from nsmverify.proof.methods.units.post import Post
from nsmverify.proof.methods.units.sums import Unit, Unsupported
from nsmverify.terms.box import Span
from nsmverify.terms.folding import Folder
from nsmverify.terms.mesh import Floats
from nsmverify.terms.numbers import ONE, ZERO, nearest_float

_RATES = 2.0 ** np.arange(-9, 4)
"""Over the width of the box along the way."""


@dataclass(frozen=True, eq=False)
class Approach:
    """exp(row) falls by at least `fall` in each step."""

    plant: Plant
    row: Floats
    fall: float
    pairs: int = 0

    @property
    def steps(self) -> float:
        return float(np.exp((homogeneous(self.plant.starts) @ self.row).max()) / self.fall)

    def paying(self, network: Network, allowance: float) -> Network:
        unit = Units((self.plant.layer(self.row[None]),), np.array([allowance / self.fall]))
        return replace(network, exponential=unit)


def approaches(plant: Plant, goals: Sequence[Floats], deadline: Deadline) -> Iterator[Approach]:
    """Across each face of a goal, and along the way on which the drift is surest."""
    count, folder = len(plant.names), Folder(plant.box)
    post, low, high = Post(plant.problem, plant.box), plant.low[:count], plant.high[:count]
    ways = [as_rows(face)[1:] for goal in goals for face in goal if not face[1:, 1:].any()]
    for way in (*ways, *_surest(plant, deadline)):
        width = np.abs(way) @ (high - low) or np.abs(way).max()
        for rate in _RATES / width:
            deadline.check()
            row = rate * np.append(-np.minimum(way * low, way * high).sum() + width, way)
            try:
                unit = Unit("exp", plant.term(row), ONE)
                (pair,) = pairs.of_units([unit], post, Span(ZERO, ZERO))
            except Unsupported:
                break
            if not (fall := pairs.surplus(pair, folder, Span(ZERO, ZERO))):
                break
            yield Approach(plant, row, nearest_float(fall) * (1 - 1e-6))


def _surest(plant: Plant, deadline: Deadline) -> list[Floats]:
    """The w for which w · x falls by 1 in each step on the box, and has the least way to go.

    The program's other unknowns are the greatest that each column adds to either of the two.
    """
    if plant.relaxed is None or plant.noise.matrix is None:
        return []
    step, low, high = plant.relaxed
    count, columns = len(plant.names), len(low)
    change = step[:, 1:] - np.eye(count, columns)
    mean = step[:, 0] + plant.noise.mean(plant.spread)
    rows = [np.r_[-mean, -np.ones(columns), np.zeros(count)][None]]
    for end in (low, high):
        rows.append(np.hstack([-(change * end).T, np.eye(columns), np.zeros((columns, count))]))
        rows.append(np.hstack([np.diag(end[:count]), np.zeros((count, columns)), np.eye(count)]))
    matrix = np.vstack(rows)
    cost = np.r_[plant.starts.mean(0), np.zeros(columns), np.ones(count)]
    found = lp.minimise(cost, lp.Rows.of(matrix), np.eye(len(matrix))[0], deadline)
    return [] if found is None else [found.values[:count]]
