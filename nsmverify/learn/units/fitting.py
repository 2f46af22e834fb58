"""Bumps that are fitted to a nonlinear step, at the states where they are hardest to keep."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize

from nsmverify.deadline import Deadline
from nsmverify.learn.units.bumps import Bump, Ranking, mass_of, smoothed
from nsmverify.learn.units.chains import CUTOFF_SHARE
from nsmverify.learn.units.matrices import homogeneous
from nsmverify.learn.units.plant import Plant
from nsmverify.learn.units.pools import Pools, behind
from nsmverify.terms.mesh import Floats

_POOL, _MOVES = 300, 6
"""Points that climb, and the moves of each before a fit."""
_ROUNDS = 3, 10
"""The fewest and the most fits of a bump. They end once the points find nothing new."""
_SAMPLES = 20_000
_CHOICES = 32
"""Tried in each counterexample, which names only a state."""
_TEMPERATURE = 0.02
"""Of the soft least room, relative to what the bump loses before it is fitted."""
_MARGIN_SHARE, _MOST_MARGIN = 0.12, 0.04
"""A margin also has this share of what the nonlinearity costs there. The last is the greatest."""
_DEEPER = 3.0
"""Bumps are fitted this far below the cutoff, where narrow peaks are then harmless."""


class Fit:
    """Its bumps need not hold behind the `walls`. The checker has so many pairs to cut in all."""

    def __init__(
        self, plant: Plant, walls: Floats, margin: float, pairs: int, deadline: Deadline
    ) -> None:
        self._plant, self._walls, self._deadline = plant, walls, deadline
        self._margin, self._pairs, self._expected, self._cutoff = margin, pairs, 0.0, -np.inf
        self._known = np.empty((0, len(plant.names)))
        points, count = plant.spread_out(_SAMPLES), len(plant.names)
        points[:500, :count] = plant.rng.choice(np.concatenate(plant.runs), 500)
        free = behind(walls, homogeneous(points[:, :count])) == 0
        self._points = points[plant.live(points) & free | (np.arange(len(points)) == 0)]
        self._states = homogeneous(self._points[:, :count])
        self._following = plant.following(self._points)

    def expect(self, last: float) -> None:
        self._expected = last
        self._cutoff = last + np.log(CUTOFF_SHARE / self._pairs)

    def least(self, mean: Bump) -> float:
        return float(mean.exponent(self._following).min())

    def below(self, mean: Bump) -> Bump:
        return self._below(mean, Bump(mean.top, mean.rows @ self._plant.linearised))

    def last(self, mean: Bump) -> Bump:
        return self._below(mean, Bump(mean.top, mean.rows[:0]), rounds=0)

    def mended(self, ranking: Ranking, states: Floats, deadline: Deadline) -> Ranking | None:
        """With each bump lowered that has little slack in these states, and those after it.

        The same ranking if there is none. None if its first bump is then too wide.
        """
        plant, windows, chain = self._plant, ranking.windows, ranking.chain[:1]
        self._known, self._deadline, drop = np.vstack([states, self._known]), deadline, 0.0
        points = plant.spread_out(_CHOICES * len(states))
        points[:, : states.shape[1]] = states = np.tile(states, (_CHOICES, 1))
        following = plant.following(points)
        for before, bump in pairwise(ranking.chain):
            mean, windows = smoothed(plant, before, windows), windows[:0]
            room = np.maximum(mean.exponent(following), self._cutoff)
            slack = (room - bump.exponent(homogeneous(states))).min()
            if slack < self._margin / 2:
                drop += max(bump.top - self._below(mean, bump, rounds=0).top, 0.0)
            chain.append(bump._replace(top=bump.top - drop))
        if not drop:
            return ranking
        return replace(ranking, chain=chain) if chain[-1].top > self._expected else None

    def _below(self, mean: Bump, start: Bump, rounds: int = _ROUNDS[1]) -> Bump:
        """A bump that is below the mean at the successor, or the cutoff.

        With no `rounds` of fitting it has the rows of `start`, and the greatest margin.
        """
        plant, count = self._plant, len(self._plant.names)
        frame = self._frame(start)
        pools = Pools(plant, frame[None], 1, _POOL, plant.rng)
        floor = self._cutoff - _DEEPER if len(start.rows) else -np.inf
        bump = start._replace(top=0.0)

        def room(states: Floats, following: Floats) -> Floats:
            excused = behind(self._walls, states.reshape(-1, count + 1)).reshape(states.shape[:-1])
            return np.asarray(np.maximum(mean.exponent(following), floor) + excused)

        def height(states: Floats, following: Floats) -> Floats:
            return bump.exponent(states) - room(states, following)

        states, rooms = np.empty((0, count + 1)), np.empty(0)
        at_samples = np.maximum(mean.exponent(self._following), floor)

        def highest(rows: Floats) -> float:
            """The top with which these rows have room in the states seen so far."""
            return float((rooms + np.square(states @ rows.T).sum(1)).min(initial=mean.top))

        def lowered(moves: int) -> float:
            """By how much climbing lowers the bump."""
            nonlocal states, rooms, bump
            self._deadline.check()
            before, heights = highest(bump.rows), bump.exponent(self._states) - at_samples
            pools.add(self._points[np.argsort(-heights)[: _POOL // 6]], height)
            pools.add(self._known, height)
            pools.climb(height, moves, restart=len(rooms) > 0)
            live = pools.counted == 0
            states = np.vstack([states, pools.states[live]])
            rooms = np.append(rooms, room(pools.states, pools.following)[live])
            bump = bump._replace(top=highest(bump.rows))
            return before - bump.top

        def worth(rows: Floats) -> float:
            return highest(rows) + mass_of(rows, plant.usual)[0]

        tried = [start.rows]
        for round_ in range(rounds):
            small = lowered(_MOVES) < self._margin + 0.1 * (start.top - bump.top)
            if (small and round_ >= _ROUNDS[0]) or not len(rooms) or round_ + 1 == rounds:
                break
            best = max(tried, key=worth)
            tried.append(_heaviest(best, mean.top, frame, plant.usual, states, rooms))
            bump = Bump(0.0, tried[-1])
        bump = Bump(0.0, max(tried, key=worth))
        lowered(5 * _MOVES)
        cost = start.top + mass_of(start.rows, plant.usual)[0] - bump.top
        cost -= mass_of(bump.rows, plant.usual)[0]
        margin = self._margin + _MARGIN_SHARE * max(cost, 0) if rounds else np.inf
        return bump._replace(top=bump.top - min(margin, _MOST_MARGIN)).reduced()

    def _frame(self, bump: Bump) -> Floats:
        """Of the bump, as far as it lies in the box."""
        plant, count = self._plant, len(self._plant.names)
        low, high = plant.low[:count], plant.high[:count]
        box = np.column_stack([-(low + high) / 2, np.eye(count)])
        rows = np.vstack([2**0.5 * bump.rows, 4 * box / (high - low + 1e-9)[:, None]])
        covariance, frame = np.linalg.inv(rows[:, 1:].T @ rows[:, 1:]), np.eye(count + 1)
        frame[1:, 0] = -covariance @ rows[:, 1:].T @ rows[:, 0]
        frame[1:, 1:] = np.linalg.cholesky((covariance + covariance.T) / 2)
        return frame


def _heaviest(
    rows: Floats, top: float, frame: Floats, usual: Floats, states: Floats, rooms: Floats
) -> Floats:
    """Rows whose bump has the most mass, once lowered from `top` to the room in each state."""
    inverse, size = np.linalg.inv(frame), len(frame)
    points, usual = states @ inverse.T, inverse @ usual
    start = rows @ frame
    lost = top - (rooms + np.square(states @ rows.T).sum(1)).min()
    temperature = _TEMPERATURE * np.clip(lost, 1e-4, 0.5)
    if len(start) < size - 1:  # so that it can learn to bend along the other axes too
        start = np.vstack([start, np.eye(size)[1:] * temperature**0.5 / 5])

    def loss(flat: Floats) -> tuple[float, Floats]:
        tried = flat.reshape(-1, size)
        read = points @ tried.T
        tops = np.append(rooms + np.square(read).sum(1), top)
        weights = np.exp((tops.min() - tops) / temperature)
        mass, slopes = mass_of(tried, usual)
        slopes += 2 * (read.T * (weights[:-1] / weights.sum())) @ points
        return temperature * np.log(weights.sum()) - tops.min() - mass, -slopes.ravel()

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 40})
    return np.asarray(found.x.reshape(-1, size) @ inverse)
