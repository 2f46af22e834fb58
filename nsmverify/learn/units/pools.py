"""For each unit of each chain, the points at which it is hardest for it to pay."""

from collections.abc import Callable

import numpy as np

from nsmverify.learn.units.matrices import homogeneous
from nsmverify.learn.units.plant import Plant
from nsmverify.terms.mesh import Floats

_FRESH = 0.1
"""Of the moves, those to a new place. The others are steps of any length down to `_FINEST`."""
_FINEST = 1e-3
_ALONG, _STAYING = 0.4, 0.7
"""The shares of the steps that are differences, and that keep to the faces of the box."""
_EXPLOITING = 6
"""One point in so many tries a step from a high point, and the others one from their own place."""
EXCUSE = 8.0
"""How fast a point ceases to count behind a wall, or below the cutoff."""
_WALL_MARGIN = 0.1
_KEPT = 0.97
"""The others start afresh in each round, so that a new peak is found."""


def behind(walls: Floats, states: Floats) -> Floats:
    """How much less is asked of homogeneous states: 0 unless one of the quadratics is above 0."""
    rows, columns = np.triu_indices(states.shape[-1])
    factors = walls[..., rows, columns] * np.where(rows == columns, 1, 2)
    heights = factors @ (states[:, rows] * states[:, columns]).T
    return np.asarray(EXCUSE * (heights.max(0, initial=_WALL_MARGIN) - _WALL_MARGIN))


class Pools:
    """`points` is [steps ahead, chains, size, columns]. Each point climbs on its own.

    `states` and `following` are homogeneous: the point, and its successor without noise.
    """

    def __init__(
        self,
        plant: Plant,
        frames: Floats,
        chains: int,
        size: int,
        rng: np.random.Generator,
        starts: bool = False,
    ) -> None:
        """Each of `frames` leads from standard normal (1, z) to about where runs then are.

        The points are live, or else `starts`.
        """
        self._inside = plant.initial if starts else plant.live
        ends = plant.initial_box if starts else np.array([plant.low, plant.high])
        self._low: Floats = ends[0]
        self._high: Floats = ends[1]
        self._plant, self._frames, self._rng = plant, frames[:, None], rng
        self._inverse = np.linalg.inv(frames)[:, None]
        self._shape = len(frames), chains, size
        self.radius = np.inf
        """Only points within so many deviations of the runs count."""
        self.points = self._fresh()
        self.points[:, :, 0, : len(plant.names)] = plant.starts[0]
        self.states, self.following, self._live = self._read(self.points)

    @property
    def counted(self) -> Floats:
        return self._counted(self.states, self._live)

    def _counted(self, states: Floats, live: Floats) -> Floats:
        """0 or minus infinity."""
        if self.radius < np.inf:
            live = live * (np.square(states @ self._inverse.mT).sum(-1) < 1 + self.radius**2)
        return np.where(live, 0.0, -np.inf)

    def _read(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        plant, flat = self._plant, points.reshape(-1, points.shape[-1])
        following = plant.following(flat).reshape(*self._shape, -1)
        states = homogeneous(points[..., : len(plant.names)])
        return states, following, self._inside(flat).reshape(self._shape)

    def _noise(self) -> Floats:
        normal = self._rng.standard_normal((*self._shape, len(self._plant.names)), np.float32)
        return np.asarray(normal @ self._frames[..., 1:, 1:].mT)

    def _fresh(self) -> Floats:
        rng, count = self._rng, len(self._plant.names)
        points = self._low + (self._high - self._low) * rng.random((*self._shape, len(self._low)))
        near = self._frames[..., None, 1:, 0] + self._noise() * 4 ** rng.random((*self._shape, 1))
        points[:, :, ::2, :count] = near[:, :, ::2]
        return self._placed(np.roll(points, rng.integers(2), axis=2))

    def _placed(self, points: Floats) -> Floats:
        plant = self._plant
        whole = np.array([v.sort == "int" for v in plant.given])
        return np.asarray(
            (np.where(whole, np.rint(points), points) if whole.any() else points).clip(
                self._low, self._high
            )
        )

    def _moved(self, heights: Floats) -> Floats:
        """Peaks lie on ridges and on the faces of the box. So some steps are differences of high
        points, which run along the ridges, and a point on a face tends to stay there."""
        rng, count, points = self._rng, len(self._plant.names), self.points
        steps = (self._high - self._low) * rng.standard_normal(points.shape, np.float32)
        steps[..., :count] = self._noise()
        steps *= 3 * _FINEST ** rng.random((*self._shape, 1))
        order, size = np.argsort(-heights, axis=-1), self._shape[2]
        ranked = np.take_along_axis(points, order[..., None], axis=2)
        first, second = (ranked[:, :, (size * rng.random(size) ** 3).astype(int)] for _ in range(2))
        along = rng.random(size) < _ALONG
        steps[:, :, along] = ((first - second) * 0.03 ** rng.random((size, 1)))[:, :, along]
        on_face = (points == self._low) | (points == self._high)
        steps[on_face & (rng.random((size, 1)) < _STAYING)] = 0.0
        exploring = np.argsort(order, axis=-1) % _EXPLOITING > 0
        return np.asarray(np.where(exploring[..., None], points, first) + steps)

    def climb(self, height: Callable[[Floats, Floats], Floats], rounds: int, restart: bool) -> None:
        """`height` reads `states` and `following`."""
        rng = self._rng
        best = height(self.states, self.following) + self.counted
        if restart:
            low = best <= np.median(best, axis=-1, keepdims=True)
            best[low & (rng.random(self._shape) > _KEPT)] = -np.inf
        for _ in range(rounds):
            moved = self._moved(best)
            anew = (rng.random(self._shape) < _FRESH) | (best == -np.inf)
            moved = self._placed(np.where(anew[..., None], self._fresh(), moved))
            states, following, live = self._read(moved)
            heights = height(states, following) + self._counted(states, live)
            better = heights > best
            best[better], self.points[better], self._live[better] = (
                heights[better],
                moved[better],
                live[better],
            )
            self.states[better], self.following[better] = states[better], following[better]

    def add(self, states: Floats, height: Callable[[Floats, Floats], Floats]) -> None:
        """These states take the place of each pool's lowest points."""
        states = states[: self._shape[2] // 2]
        lowest = np.argsort(height(self.states, self.following) + self.counted, axis=-1)
        steps, chains = np.indices(self._shape[:2])[..., None]
        self.points[steps, chains, lowest[..., : len(states)], : states.shape[1]] = states
        self.states, self.following, self._live = self._read(self.points)
