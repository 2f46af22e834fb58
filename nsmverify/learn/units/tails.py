"""The normal tails with which a trained chain starts."""

import numpy as np
from scipy.special import log_ndtr

from nsmverify.learn.units.chains import TAIL_WEIGHT, Chain
from nsmverify.learn.units.linear import affine_chain, deviations, steep_tails
from nsmverify.learn.units.matrices import as_rows, homogeneous
from nsmverify.learn.units.plant import Plant
from nsmverify.terms.mesh import Floats

DORMANT = -700.0
"""The exponent that stands in for a normal tail."""
_USUAL_RATE = 4.0
"""Of a first exponential, over the runs' deviation across the face."""


class Tails:
    """`scores` are rows over the successor without noise. They say by how many deviations it is
    beyond the middle of each chain's last tail."""

    def __init__(self, plant: Plant, length: int, most: int) -> None:
        self.rows = _first_tails(plant, most)
        self.lengths = np.array([len(rows) for rows in self.rows])
        self.scores = np.zeros((len(self.rows), len(plant.names) + 1))
        self.at_starts = np.full(len(self.rows), DORMANT)
        self.placed = (np.arange(1, length + 1)[:, None] < self.lengths)[..., None, None]
        self.walls = np.zeros((length, *plant.faces.shape))
        """Where they are `placed` among the units after the first."""
        for k in np.flatnonzero(self.lengths):
            rows = self.rows[k]
            self.walls[: len(rows) - 1, k] = Chain(tails=rows).walls[1:]
            self.scores[k] = rows[-1] / np.sqrt(
                0.5 + np.square(rows[-1, 1:] @ plant.noise.normal).sum()
            )
            at_starts = _log_tail(2**0.5 * homogeneous(plant.starts) @ rows.T)
            self.at_starts[k] = max(np.logaddexp.reduce(at_starts, axis=1).max(), DORMANT)
        self.deviations = np.hypot((homogeneous(plant.runs[-1]) @ self.scores.T).std(0), 1)

    def means(self, following: Floats) -> tuple[Floats, Floats]:
        """For pools of successors: which are those of a last tail, and its mean's logarithm."""
        given = np.arange(len(following))[:, None] == self.lengths - 1
        scores = following[given] @ self.scores[given.nonzero()[1], :, None]
        logarithms = np.zeros(following.shape[:-1])
        logarithms[given] = _log_tail(scores[..., 0])
        return given[..., None], logarithms


def _log_tail(scores: Floats) -> Floats:
    return np.asarray(np.log(2 * TAIL_WEIGHT) + log_ndtr(scores))


def _first_tails(plant: Plant, most: int) -> list[Floats]:
    """For each face, up to so many normal tails with which a trained chain is to start.

    An exponential at the rate λ is about 1 + 2.5λσ times looser than a tail of noise with the
    deviation σ. So they go on while the noise that they take in gains more than the curves cost.
    """
    units, count = [steep_tails(plant)], len(plant.names)
    lengths = np.where(plant.faces[:, 1:, 1:].any(axis=(1, 2)), 0, int(plant.noise.gaussian))
    if plant.relaxed is not None and plant.noise.gaussian:
        (step, low, high), (follow, _) = plant.relaxed, affine_chain(plant, "erf", 1.0)
        slopes = as_rows(plant.faces)[:, 1:] * (_USUAL_RATE / deviations(plant))[:, None]
        reach = ((high - low) / 2)[len(plant.given) :]
        variance, cost, losses = np.zeros(len(slopes)), np.zeros(len(slopes)), []
        for _ in range(most):
            variance += np.square(slopes @ plant.noise.normal).sum(1)
            losses.append(cost - np.log(1 + 2.5 * np.sqrt(variance)))
            moved = slopes @ step[:, 1:]
            slopes, cost = moved[:, :count], cost + np.abs(moved[:, len(plant.given) :]) @ reach
            units.append(follow(units[-1]))
        lengths *= 1 + np.argmin(losses, axis=0)
    return [np.array(units)[:length, k] for k, length in enumerate(lengths)]
