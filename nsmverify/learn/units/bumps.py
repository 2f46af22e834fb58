"""A ranking for a goal that runs are drawn to: a constant, less a chain of Gaussian bumps.

The first bump lies within the goal, and each later one is below the expectation of the one before.
So bump k bounds from below the chance of being in the goal k steps later. They widen, and the last
is a constant δ. Their sum rises by δ in each step outside the goal, and it is bounded.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from nsmverify.learn.network import Bumps, Dense, Network
from nsmverify.learn.units.chains import NEXT_UNIT
from nsmverify.learn.units.matrices import homogeneous, short
from nsmverify.learn.units.plant import Plant
from nsmverify.model.distributions import Uniform
from nsmverify.proof.methods.units.check import HEADS
from nsmverify.proof.methods.units.uniform import SHORTFALL, under_mean
from nsmverify.terms.mesh import Floats
from nsmverify.terms.numbers import Q


class Bump(NamedTuple):
    """exp(top − Σ row²)"""

    top: float
    rows: Floats

    def exponent(self, points: Floats) -> Floats:
        return np.asarray(self.top - np.square(points @ self.rows.T).sum(-1))

    def reduced(self) -> "Bump":
        """The same function, with at most a row for each variable."""
        rows = np.roll(np.linalg.qr(np.roll(self.rows, -1, axis=1), mode="r"), 1, axis=1)
        count = rows.shape[1] - 1
        return Bump(self.top - np.square(rows[count:]).sum(), rows[:count])


@dataclass(frozen=True, eq=False)
class Ranking:
    """The first of the `chain` has the `windows`, and the last is a constant."""

    plant: Plant
    windows: Floats
    chain: list[Bump]

    @property
    def pairs(self) -> int:
        return len(self.chain)

    @property
    def fall(self) -> float:
        """In each step, beyond what the checker spends on the first bump and on shortfalls."""
        shortfall = float(SHORTFALL) * len(self.plant.noise.bounded) * self._most
        return float(np.exp(self.chain[-1].top) * (1 - HEADS) - shortfall)

    @property
    def steps(self) -> float:
        starts = homogeneous(self.plant.starts)
        passed = sum(np.exp(bump.exponent(starts).min()) for bump in self.chain[1:])
        return float((self._most - passed) / self.fall)

    @property
    def _most(self) -> float:
        return float(np.exp([bump.top for bump in self.chain]).sum() * (1 + 1e-9))

    def paying(self, network: Network, allowance: float) -> Network:
        plant, weight = self.plant, short(allowance / self.fall)
        width = max(1, *(len(bump.rows) for bump in self.chain))
        rows = [np.pad(bump.rows, ((0, width - len(bump.rows)), (0, 0))) for bump in self.chain]
        bumps = Bumps(
            plant.layer(np.concatenate(rows)),
            np.array([bump.top for bump in self.chain]),
            -weight * (1 - NEXT_UNIT * np.arange(len(self.chain))),
            plant.layer(self.windows),
        )
        constant = Dense(np.zeros((network.width, 1)), np.array([weight * self._most]))
        return replace(network, linear=constant, bumps=bumps)


def smoothed(plant: Plant, bump: Bump, windows: Floats) -> Bump:
    """Its expectation over the successor without noise, as the checker bounds it."""
    count = len(bump.rows)
    rows = np.vstack([bump.rows, windows])
    effects = rows[:, 1:] @ plant.noise.normal
    own = np.diag(np.arange(len(rows)) < count)
    root = np.linalg.cholesky(own + 2 * effects @ effects.T)
    spreads = np.linalg.norm(root[count:, count:], axis=1)
    top = bump.top - np.log(root.diagonal()[:count]).sum() + np.log(erf(1 / spreads)).sum()
    rows = np.linalg.solve(root, rows)
    for draw, column, mean, variance in reversed(plant.noise.bounded):
        effect = rows[:, 1:] @ column
        rows[:, 0] += mean * effect
        sharpness = float(effect @ effect)
        if isinstance(draw.distribution, Uniform) and (found := under_mean(Q(sharpness))):
            kept = (float(found[1]) / sharpness) ** 0.5
            rows = rows - (1 - kept) / sharpness * np.outer(effect, effect @ rows)
            top += float(found[0])
        else:
            top -= sharpness * variance
    return Bump(float(top), rows)


def mass_of(rows: Floats, usual: Floats) -> tuple[float, Floats]:
    """log E[exp(−Σ row²)] for the normal distribution of that frame, and its gradient."""
    white = rows @ usual
    spread = np.eye(len(rows)) + 2 * white[:, 1:] @ white[:, 1:].T
    solved = np.linalg.solve(spread, white)
    pull = solved[:, :1]
    slopes = np.hstack([-2 * pull, 4 * pull @ pull.T @ white[:, 1:] - 2 * solved[:, 1:]])
    return float(-np.linalg.slogdet(spread)[1] / 2 - white[:, 0] @ pull[:, 0]), slopes @ usual.T
