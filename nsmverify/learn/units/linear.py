"""Chains in which each unit is the expectation of the one before, as it is for an affine step.

Each curve of a nonlinear step is taken at its worst over the box.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import log_ndtr

from nsmverify.deadline import Deadline
from nsmverify.learn.units.chains import HEADROOM, TAIL_HEADROOM, TAIL_WEIGHT, Chain, Chains
from nsmverify.learn.units.matrices import as_rows, corner, homogeneous, short, values
from nsmverify.learn.units.plant import Plant
from nsmverify.network.limits import MAX_WORK
from nsmverify.terms.mesh import Floats

_STEEP = 3_000
"""A first normal tail rises within this part of the runs' deviation across its face."""
_SLACK = 1e-11
"""Added to each argument, relative to its terms, for the rounding of its weights."""
_NEGLIGIBLE = 1e-5
"""A weight that moves its argument by less than this over the whole box is left out."""
_SHORTER = 0.04
"""The share of the bound that is given up for shorter chains."""
_MOST_WEIGHTS = 600_000
"""In all chains that are tried."""
_UNIT_WORK, _WEIGHT_WORK = 350, 12
"""About how many of the reader's steps a unit takes, and each of its weights that is not 0."""
_LEAST = -600.0
"""The logarithm of a bound that is not worth lowering."""
_RATES = 2.0 ** np.arange(-4, 9, 0.5)
"""Tried at first, over the runs' deviation across the face."""

Follow = Callable[[Floats], Floats]
Logs = Callable[[Floats], tuple[Floats, Floats]]


def chains(
    plant: Plant, steps: float, deadline: Deadline, nonlinearity: float = 1.0
) -> Chains | None:
    """For runs of so many steps. None if the step is not affine in its noise.

    With a `nonlinearity` below 1 the curves count for less, and only the bound is of use.
    """
    if plant.faces[:, 1:, 1:].any():
        if (
            plant.affine is None
            or plant.noise.matrix is None
            or len(plant.given) > len(plant.names)
        ):
            return None
        return _exponentials(plant, steps, plant.faces, *_quadratic(plant), deadline)
    rows = as_rows(plant.faces)
    if plant.relaxed is None or plant.noise.cumulant(rows[:, 1:]) is None:
        return None
    if plant.noise.gaussian:
        follow, logs = affine_chain(plant, "erf", nonlinearity)
        return _cut(plant, steps, "erf", steep_tails(plant), follow, logs, deadline)
    return _exponentials(plant, steps, rows, *affine_chain(plant, "exp", nonlinearity), deadline)


def steep_tails(plant: Plant) -> Floats:
    heads = as_rows(plant.faces) * short(_STEEP / deviations(plant))[:, None]
    heads[:, 0] += TAIL_HEADROOM
    return np.asarray(heads)


def deviations(plant: Plant) -> Floats:
    """Of each face's margin, on the last step of the runs."""
    margins = values(plant.faces, homogeneous(plant.runs[-1]))
    return np.asarray(np.maximum(margins.std(1), 1e-6 * np.abs(margins).max(1) + 1e-100))


def affine_chain(plant: Plant, kind: str, nonlinearity: float) -> tuple[Follow, Logs]:
    """The next rows; and the logarithm of each unit's peak on the initial set, and on the box."""
    assert plant.relaxed is not None
    (step, low, high), count = plant.relaxed, len(plant.names)
    centre, radius = (high + low) / 2, (high - low) / 2
    radius[len(plant.given) :] *= nonlinearity
    ends = plant.initial_box[:, :count]

    def follow(rows: Floats) -> Floats:
        slopes = rows[..., 1:]
        found = slopes @ step
        found[..., 0] += rows[..., 0]
        size = np.abs(rows[..., 0]) + np.abs(slopes) @ np.abs(step) @ np.append(
            1, abs(centre) + radius
        )
        found[..., 0] += _SLACK * size
        if kind == "erf":
            assert plant.noise.matrix is not None
            found /= np.sqrt(1 + 2 * np.square(slopes @ plant.noise.matrix).sum(-1, keepdims=True))
        else:
            found[..., 0] += np.asarray(plant.noise.cumulant(slopes)) + _SLACK
        slopes = found[..., 1:]
        dropped = (np.abs(slopes) * radius < _NEGLIGIBLE) | (np.arange(len(radius)) >= count)
        found[..., 0] += (dropped * (slopes * centre + np.abs(slopes) * radius)).sum(-1)
        slopes[dropped] = 0.0
        return np.asarray(found[..., : count + 1])

    def peak(rows: Floats, low: Floats, high: Floats) -> Floats:
        top = rows[..., 0] + np.maximum(rows[..., 1:] * low, rows[..., 1:] * high).sum(-1)
        return np.asarray(
            np.log(2 * TAIL_WEIGHT) + log_ndtr(top * 2**0.5) if kind == "erf" else top
        )

    return follow, lambda rows: (
        peak(rows, *ends),
        peak(rows, plant.low[:count], plant.high[:count]),
    )


def _quadratic(plant: Plant) -> tuple[Follow, Logs]:
    size, step, starts = len(plant.names) + 1, plant.linearised, homogeneous(plant.starts)
    far = np.append(1, np.maximum(-plant.low, plant.high))

    def follow(quadratics: Floats) -> Floats:
        found = step.T @ plant.noise.smoothed(quadratics) @ step
        reach = np.abs(step) @ far
        slack = _SLACK * (1 + np.abs(found) @ far @ far + np.abs(quadratics) @ reach @ reach)
        return np.asarray((found + found.mT) / 2 + slack[..., None, None] * corner(size))

    def logs(quadratics: Floats) -> tuple[Floats, Floats]:
        rest = np.abs(quadratics * (1 - corner(size))) @ far @ far
        return values(quadratics, starts).max(-1), quadratics[..., 0, 0] + rest

    return follow, logs


def _followed(
    plant: Plant, steps: float, units: Floats, follow: Follow, logs: Logs, deadline: Deadline
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each length: the last units, the chains' bounds with their allowance, and that."""
    longest = int(min(plant.horizon, max(_MOST_WEIGHTS // units[0].size // len(plant.faces), 1)))
    total, (start, _) = np.full(len(units), -np.inf), logs(units)
    for length in range(longest + 1):
        deadline.check()
        total, later = np.logaddexp(total, start), follow(units)
        start, unpaid = logs(later)
        unpaid = unpaid if length < plant.horizon else np.full_like(unpaid, -np.inf)
        bounds = np.logaddexp(total, unpaid + np.log(steps))
        yield units, np.nan_to_num(bounds, nan=np.inf), unpaid
        if not (unpaid - start > _SHORTER / 4).any():
            break
        units = later


def _exponentials(
    plant: Plant, steps: float, faces: Floats, follow: Follow, logs: Logs, deadline: Deadline
) -> Chains:
    """Each face gets the best of some rates, and then of some near that."""
    rates = _RATES[:, None] / deviations(plant)
    for _ in range(3):
        heads = np.einsum("rf,f...->rf...", short(rates), faces).reshape(-1, *faces.shape[1:])
        heads.reshape(len(heads), -1)[:, 0] += HEADROOM
        bounds = np.min(
            [b for _, b, _ in _followed(plant, steps, heads, follow, logs, deadline)], axis=0
        )
        best = np.maximum(bounds, _LEAST).reshape(rates.shape).argmin(0), np.arange(len(faces))
        chosen = heads.reshape(*rates.shape, *faces.shape[1:])[best]
        rates = rates[best] * (rates[1, 0] / rates[0, 0]) ** np.linspace(-1, 1, 9)[:, None]
    return _cut(plant, steps, "exp", chosen, follow, logs, deadline)


def _cut(
    plant: Plant,
    steps: float,
    kind: str,
    heads: Floats,
    follow: Follow,
    logs: Logs,
    deadline: Deadline,
) -> Chains:
    """Each chain ends where more units would gain little, or make the file too large to read."""
    units, bounds, unpaid = map(
        np.array, zip(*_followed(plant, steps, heads, follow, logs, deadline), strict=True)
    )
    bounds = np.exp(bounds.clip(_LEAST, 10))
    least = bounds.min(0)
    weights = np.count_nonzero(units.reshape(*bounds.shape, -1), axis=-1)
    work = (_UNIT_WORK + _WEIGHT_WORK * weights).cumsum(0)
    for share in _SHORTER * 2.0 ** np.arange(30):
        lengths = (bounds <= least + share * least.sum() / len(least)).argmax(0)
        if work[lengths, np.arange(len(heads))].sum() <= 0.95 * MAX_WORK:
            break
    left = np.exp(unpaid[lengths, np.arange(len(heads))].clip(_LEAST, 10)).sum()
    kept = [units[: n + 1, k] for k, n in enumerate(lengths)]
    members = [Chain(tails=x) if kind == "erf" else Chain(exponents=x) for x in kept]
    return Chains(members, float(left), float(bounds[lengths, np.arange(len(heads))].sum()))
