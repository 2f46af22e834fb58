"""Chains of bumps for one goal: in closed form where that is good enough, and else fitted."""

from typing import Protocol

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.learn.units.bumps import Bump, Ranking, mass_of, smoothed
from nsmverify.learn.units.fitting import Fit
from nsmverify.learn.units.goals import Shape
from nsmverify.learn.units.plant import Plant
from nsmverify.proof.methods.units.check import HEADS
from nsmverify.terms.mesh import Floats

_LONGEST = 300
_FLAT = 0.06
"""A chain ends once its last exponent varies by no more than this over the states that count."""
_HOPELESS = -40.0
"""The logarithm of a δ that pays for nothing."""
_MARGINS = 0.04
"""What all margins of a chain cost the logarithm of δ in three variables. With more it grows."""
_ROUNDING = 1e-6
"""The margin where the step is affine."""
_GOOD_ENOUGH = 4.0
"""No fit is tried if the nonlinearity costs the closed form no more than this factor."""
_HOPE = 2.0
"""By which a fit is expected to be worse than the ranking of the linearised step."""
_NARROWINGS = np.geomspace(1e-3, 0.5, 10)


class Follower(Protocol):
    """From a bump's mean over the successor without noise, to what is below it over the state."""

    def expect(self, last: float) -> None:
        """The logarithm of δ is likely to be at least this."""

    def least(self, mean: Bump) -> float:
        """About the exponent of `last`."""

    def below(self, mean: Bump) -> Bump: ...

    def last(self, mean: Bump) -> Bump:
        """A constant."""


class _ClosedForm:
    """For a step that is affine in the state, plus disturbances within ±1 in its further columns.

    With such an e, (y + ge)² ≤ (1 + θ)y² + (1 + 1/θ)g² for every θ > 0.
    """

    def __init__(self, plant: Plant, step: Floats, margin: float) -> None:
        self._plant, self._step, self._margin = plant, step, margin

    def expect(self, last: float) -> None:
        pass

    def least(self, mean: Bump) -> float:
        plant, count = self._plant, len(self._plant.names)
        centre, radius = (plant.high + plant.low)[:count] / 2, (plant.high - plant.low)[:count] / 2
        rows, radius = mean.rows @ self._step, np.r_[radius, np.ones(len(self._step.T) - count - 1)]
        reach = np.abs(rows[:, : count + 1] @ np.append(1, centre)) + np.abs(rows[:, 1:]) @ radius
        return float(mean.top - np.square(reach).sum() - self._margin)

    def below(self, mean: Bump) -> Bump:
        top, rows, size = mean.top - self._margin, mean.rows @ self._step, len(self._step)
        for _ in range(size, rows.shape[1]):
            effect, rows = rows[:, -1], rows[:, :-1]
            if not (square := effect @ effect) > 0:
                continue
            along = np.outer(effect, effect @ rows) / square
            options = [
                (top - (1 + 1 / more) * square, rows + ((1 + more) ** 0.5 - 1) * along)
                for more in _NARROWINGS
            ]
            top, rows = max(
                options, key=lambda x: x[0] + mass_of(x[1][:, :size], self._plant.usual)[0]
            )
        return Bump(top, rows)

    def last(self, mean: Bump) -> Bump:
        return Bump(self.least(mean), mean.rows[:0])


class Ranker:
    """`steps` is about what its rankings will have. `sure` is the closed form, if there is one."""

    def __init__(self, plant: Plant, shape: Shape, deadline: Deadline) -> None:
        self._plant, self._shape = plant, shape
        self._tried: tuple[Fit, Ranking, int] | None = None
        self._ideal = self.sure = self._settled(
            _ClosedForm(plant, plant.linearised, _ROUNDING), -5, deadline
        )
        self.steps = np.inf if self._ideal is None else self._ideal.steps
        self._fitting = False
        if self._ideal is None or (plant.affine is not None and plant.given == plant.names):
            return
        self._margin = _MARGINS * max(len(plant.names) - 2, 1) ** 1.5 / self._ideal.pairs
        self._expected, self.sure = self._ideal.chain[-1].top - 2, None
        if plant.relaxed is not None:
            follower = _ClosedForm(plant, _disturbed(plant, *plant.relaxed), self._margin / 2)
            self.sure = self._settled(follower, self._expected, deadline)
        sure = np.inf if self.sure is None else self.sure.steps
        self._fitting = sure > _GOOD_ENOUGH * self.steps
        self.steps = _HOPE * self.steps if self._fitting else sure

    def mend(self, states: Floats, deadline: Deadline) -> bool:
        """Whether the last fit was at fault in these states. Then the next ranking holds there."""
        if self._tried is None:
            return False
        fit, ranking, walls = self._tried
        mended = fit.mended(ranking, states, deadline)
        self._tried = None if mended is None else (fit, mended, walls)
        return mended is not ranking

    def ranking(self, walls: Floats, deadline: Deadline) -> Ranking | None:
        """It need not hold behind the walls, of which each unit of the chains has one."""
        if not self._fitting or self._ideal is None:
            return self.sure
        if self._tried is None or self._tried[2] != len(walls):
            pairs = len(walls) + 2 * self._ideal.pairs
            fit = Fit(self._plant, walls, self._margin, pairs, deadline)
            found = self._settled(fit, self._expected, deadline)
            self._tried = None if found is None else (fit, found, len(walls))
        if self._tried is None or (self.sure and self.sure.steps < self._tried[1].steps):
            self._tried = None
            return self.sure
        self._expected = self._tried[1].chain[-1].top - 1
        return self._tried[1]

    def _settled(self, follower: Follower, expected: float, deadline: Deadline) -> Ranking | None:
        """The first bump and the cutoff must be small beside δ, which depends on them in turn."""
        for _ in range(8):
            follower.expect(expected)
            chain = self._chain(follower, max(-np.log(HEADS) - expected, 1.0), deadline)
            if not (reached := chain[-1].top) > _HOPELESS:
                break
            if reached > expected:
                ranking = Ranking(self._plant, self._shape.windows, chain)
                return ranking if ranking.fall > 0 else None
            expected = reached - 0.5
        return None

    def _chain(self, follower: Follower, steepness: float, deadline: Deadline) -> list[Bump]:
        """It ends where the expected time that it proves is least."""
        plant, windows = self._plant, self._shape.windows
        chain = [Bump(-_ROUNDING, self._shape.rows * steepness**0.5)]
        best = np.inf, 1, chain[0]
        while len(chain) < _LONGEST:
            deadline.check()
            mean, windows = smoothed(plant, chain[-1], windows), windows[:0]
            least = follower.least(mean)
            steps = np.logaddexp.reduce([bump.top for bump in chain]) - least
            best = min(best, (steps, len(chain), mean), key=lambda option: option[0])
            flat = mean.exponent(plant.linearised @ plant.usual[:, 0]) - least < _FLAT
            stalled = best[0] < -_HOPELESS and len(chain) > 1.5 * best[1] + 10
            if flat or stalled or not mean.top > _HOPELESS:
                break
            chain.append(follower.below(mean))
        return [*chain[: best[1]], follower.last(best[2])]


def _disturbed(plant: Plant, step: Floats, low: Floats, high: Floats) -> Floats:
    """The homogeneous step, with each choice and curve moved and scaled to within ±1."""
    size = len(plant.names) + 1
    step, low, high = np.vstack([np.eye(step.shape[1])[0], step]), low[size - 1 :], high[size - 1 :]
    step[:, 0] += step[:, size:] @ (low + high) / 2
    step[:, size:] *= (high - low) / 2
    return step
