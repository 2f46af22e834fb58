"""The sets in which runs stop without harm, in the shapes that a ranking can start from."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from nsmverify.learn.faces import faces_of
from nsmverify.learn.search import GaveUp
from nsmverify.learn.units.matrices import as_rows
from nsmverify.learn.units.plant import Plant
from nsmverify.terms.mesh import Floats
from nsmverify.terms.terms import Term, conjuncts, not_

_INSIDE = 0.999
"""Of a goal's width, so that no rounding takes a window out of it."""
_BUMP_WIDTH = 0.25
"""About the deviation of a first bump, relative to half the goal's width."""


@dataclass(frozen=True, eq=False)
class Shape:
    """The states in which each of the `windows` is within ±1, and the squares of the `rows` add up
    to at most 1. A window is a row that reads one variable."""

    windows: Floats
    rows: Floats


def goals(plant: Plant) -> Iterator[Floats]:
    """For each way to stop, quadratics such that runs stop where all are below 0."""
    problem, ends = plant.problem, plant.survey.runs.last[:, plant.places]

    def nearest(options: list[list[Term]]) -> list[Term]:
        return max(options, key=lambda margins: plant.outside(margins, ends))

    safe = conjuncts(not_(problem.target))
    for condition in conjuncts(problem.live):
        if condition not in safe:
            with suppress(ValueError, GaveUp):
                yield np.array([plant.matrix(t) for t in faces_of(condition, nearest)])


def inside(plant: Plant, goal: Floats) -> Shape | None:
    """None unless the goal is made of half-spaces and ellipsoids, and has room."""
    curved = goal[:, 1:, 1:].any(axis=(1, 2))
    slabs, balls = _slabs(plant, as_rows(goal[~curved])), list(map(_ball, goal[curved]))
    if slabs is None or any(ball is None for ball in balls):
        return None
    noise, windows, rows = plant.noise.normal, list[Floats](), list[Floats]()
    for slab in slabs:
        deviation = np.linalg.norm(slab[1:] @ noise)
        useful = deviation * erf(0.5**0.5 / deviation) > _BUMP_WIDTH
        apart = useful and np.linalg.svdvals(_unit([*windows, slab], noise)).min() > 0.3
        fits = np.count_nonzero(slab[1:]) == 1 and len(windows) < noise.shape[1]
        (windows if apart and fits else rows).append(slab)
    rows += [row for ball in balls if ball is not None for row in ball]
    size = len(plant.names) + 1
    return Shape(*(np.reshape(found, (-1, size)) / _INSIDE for found in (windows, rows)))


def _unit(rows: list[Floats], noise: Floats) -> Floats:
    effects = np.array(rows)[:, 1:] @ noise
    return np.asarray(effects / np.linalg.norm(effects, axis=1, keepdims=True))


def _slabs(plant: Plant, margins: Floats) -> list[Floats] | None:
    """A half-space without an opposite is cut off as far beyond the runs' ends as it is before."""
    ends: dict[tuple[float, ...], list[float]] = {}
    for margin in margins:
        scale = margin[1:][np.abs(margin[1:]).argmax()]
        found = ends.setdefault(tuple(margin[1:] / scale + 0.0), [-np.inf, np.inf])
        side, end = int(scale > 0), -margin[0] / scale
        found[side] = (max, min)[side](found[side], end)
    slabs = []
    for direction, (low, high) in ends.items():
        stops = plant.survey.runs.last[:, plant.places] @ direction
        depth = 4 * np.abs(stops - (low if high == np.inf else high)).mean()
        if np.isinf(high - low):
            low, high = (low, low + depth) if high == np.inf else (high - depth, high)
        if not low < high:
            return None
        slabs.append(np.append(-(low + high), np.multiply(direction, 2)) / (high - low))
    return slabs


def _ball(margin: Floats) -> Floats | None:
    curvatures, axes = np.linalg.eigh(margin[1:, 1:])
    kept = curvatures > 1e-12 * np.abs(curvatures).max()
    slopes = np.sqrt(curvatures[kept])[:, None] * axes.T[kept]
    rows = np.column_stack([axes.T[kept] @ margin[1:, 0] / np.sqrt(curvatures[kept]), slopes])
    rest = margin - rows.T @ rows
    if not rest[0, 0] < 0 or np.abs(rest[1:]).max() > 1e-9 * np.abs(margin).max():
        return None
    return np.asarray(rows / np.sqrt(-rest[0, 0]))
