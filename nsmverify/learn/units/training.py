"""Chains of quadratic exponents for nonlinear dynamics, trained by torch.

Each exponent is the one that the linearised step would give, plus a trained correction, plus the
least constant with which the unit pays at every point of its pool. So a change to one unit carries
through to all that follow it, and the loss is the bound itself. Where a chain starts with normal
tails, its first exponent is a trained parabola above the logarithm of the last tail's expectation.
"""

import numpy as np
import torch
from torch.nn.functional import softplus

from nsmverify.deadline import Deadline
from nsmverify.learn.units.chains import CUTOFF_SHARE, HEADROOM, Chain, Chains
from nsmverify.learn.units.linear import deviations
from nsmverify.learn.units.matrices import (
    as_quadratics,
    corner,
    frame_of,
    homogeneous,
    short,
    values,
)
from nsmverify.learn.units.plant import Plant
from nsmverify.learn.units.pools import EXCUSE, Pools, behind
from nsmverify.learn.units.tails import DORMANT, Tails
from nsmverify.terms.mesh import Floats

_LONGEST = 80
"""Units in a chain. Each is one more round of small operations in every step of training."""
_FLAT = 0.3
"""A chain is long enough once its linearised exponent varies by no more than this over the box."""
_POINTS = 16_000
_POOL = 96, 1_200
"""In all pools together; and the least and the most in one."""
_LEARNING_RATES = 0.02, 0.002
_TEMPERATURES = 0.03, 0.01
_RADII = 5.0, 30.0
"""At the first step and the last. Half-way through, the radius is dropped."""
_CORRECTION = 0.008
"""The scale of a correction, relative to its exponent."""
_KNOTS = 4
"""Tilts along a chain that ends early, between which the others lie."""
_FAR = 3.0
"""Deviations from the runs, at which the nonlinearity sets the scale of a chain's tilt."""
_LEEWAY = 6.0
"""A chain whose bound is e to this power below the greatest gets so many more margins."""
_POLISHING = 20
"""Rounds of climbing and of setting the constants, before an offer."""
_WALLS = 10, 3
"""The first units of each chain, and the latest, that are asked whether a point counts."""
_ALLOWANCE = 0.05
"""The share of the bound that pays for all that is below the cutoff."""


class Trainer:
    def __init__(self, plant: Plant, steps: float, rng: np.random.Generator) -> None:
        """For runs of so many steps."""
        self._plant, self._steps, self._length = plant, steps, _length(plant)
        self._cut = self._length < plant.horizon
        """Whether the chains end early. Then their last units are constants."""
        size, count = len(plant.names) + 1, len(plant.faces)
        times = np.minimum(plant.horizon - np.arange(self._length) - 1, len(plant.runs) - 1)
        frames = np.array([frame_of(plant.runs[int(time)], plant.spread) for time in times])
        pool = int(np.clip(_POINTS // (count * self._length), *_POOL))
        self._pools = Pools(plant, frames, count, pool, rng)
        self._frames, self._inverse = torch.tensor(frames), torch.tensor(np.linalg.inv(frames))
        self._step, self._corner = torch.tensor(plant.linearised), torch.tensor(corner(size))
        self._tails = Tails(plant, self._length, self._length - self._cut)
        rates = 3 / np.where(self._tails.lengths, self._tails.deviations, deviations(plant))
        self._rates = torch.tensor(np.log(rates), requires_grad=True)
        self._bends = torch.full((count,), 0.1, dtype=torch.float64, requires_grad=True)
        self._corrections = torch.zeros(
            (self._length, count, size, size), dtype=torch.float64, requires_grad=True
        )
        self._effects, self._reads = map(torch.tensor, _curved(plant, rng))
        self._tilts = torch.zeros(
            (_KNOTS, count, self._effects.shape[1], size), dtype=torch.float64, requires_grad=True
        )
        places = np.linspace(0, _KNOTS - 1, self._length) if self._cut else np.zeros(self._length)
        self._blend = torch.tensor(1 - np.abs(places[:, None] - np.arange(_KNOTS)).clip(max=1))
        self._blind = torch.tensor(_blind(plant))
        starts = frame_of(plant.runs[0], plant.spread)[None]
        self._starts = Pools(plant, starts, count, max(_POOL[1] // count, _POOL[0]), rng, True)
        self._sizes = self._natural_sizes()
        self._cutoff, self._leeway = -30.0, torch.ones(count, 1)
        self._units = self._expected = np.zeros((self._length, count, size, size))
        self._margins = np.zeros((count, 1))
        self.bound = 1.0
        """Of the last chains, as far as the pools show."""

    def _heads(self, rates: torch.Tensor) -> torch.Tensor:
        heads = rates[:, None, None] * torch.tensor(self._plant.faces) + HEADROOM * self._corner
        tailed = torch.from_numpy(self._tails.lengths > 0)[:, None, None]
        return heads.where(~tailed, DORMANT * self._corner)

    def _means(self, units: torch.Tensor, k: int, rates: torch.Tensor) -> torch.Tensor:
        """Of the units at place k, or the parabola for a last tail."""
        means: torch.Tensor = self._plant.noise.smoothed(units, torch)
        if not (ending := self._tails.lengths == k + 1).any():
            return means
        rows, rates = torch.from_numpy(self._tails.scores), rates[:, None, None]
        line = torch.from_numpy(as_quadratics(self._tails.scores))
        square = rows[:, :, None] * rows[:, None, :] + 2 * rates * line + rates**2 * self._corner
        parabola = rates * line - self._bends.square().clamp(max=1)[:, None, None] * square / 2
        return parabola.where(torch.from_numpy(ending)[:, None, None], means)

    def _natural_sizes(self) -> torch.Tensor:
        """How much each exponent of the linearised chain varies over the runs."""
        with torch.no_grad():
            rates = self._rates.exp()
            unit, sizes = self._heads(rates), []
            for k, frame in enumerate(self._frames):
                unit = self._step.T @ self._means(unit, k, rates) @ self._step
                varying = (frame.T @ unit @ frame * (1 - self._corner)).norm(
                    dim=(1, 2), keepdim=True
                )
                used = torch.from_numpy(self._tails.lengths <= k + 1)[:, None, None]
                sizes.append(_CORRECTION * (1 + varying.clamp(max=100)) * used)
        return torch.stack(sizes)

    def _forward(self, temperature: float, margin: float) -> tuple[torch.Tensor, torch.Tensor]:
        """All units, and the logarithm of each chain's bound. At temperature 0 it is for export."""
        pools = self._pools
        rates = (
            self._rates.exp()
            if temperature
            else torch.tensor(short(self._rates.detach().exp().numpy()))
        )
        units, self._margins = [self._heads(rates)], (margin * self._leeway).numpy()
        given, tails = map(torch.from_numpy, self._tails.means(pools.following))
        states, following, counted = map(
            torch.from_numpy, (pools.states, pools.following, pools.counted)
        )
        tilts, expected = torch.tensordot(self._blend, self._tilts, 1), []
        steps = (self._step + self._effects @ tilts @ self._reads) @ self._blind
        inverses = self._inverse[:, None] @ self._blind
        corrections = self._corrections + self._corrections.mT
        corrections = inverses.mT @ corrections @ inverses * self._sizes
        excused = torch.from_numpy(self._excused(pools.states))
        for k, (step, correction) in enumerate(zip(steps, corrections, strict=True)):
            expected.append(self._means(units[-1], k, rates))
            unit = step.mT @ expected[-1] @ step + correction
            unit = unit * (not self._cut or k + 1 < self._length)
            left = tails[k].where(given[k], values(expected[-1], following[k]))
            left = left + margin * self._leeway
            needed = (
                -softplus(-left / temperature) * temperature if temperature else left.clamp(max=0)
            )
            heights = (
                needed
                - EXCUSE * (self._cutoff - left).relu()
                - values(unit, states[k])
                - excused[k]
            )
            unit = unit + _peak(heights, counted[k], temperature)[:, None, None] * self._corner
            dormant = torch.from_numpy(self._tails.lengths > k + 1)[:, None, None]
            units.append(unit.where(~dormant, DORMANT * self._corner))
        stacked = torch.stack(units)
        self._units, self._expected = (
            stacked[1:].detach().numpy(),
            torch.stack(expected).detach().numpy(),
        )
        at_starts = values(stacked, torch.from_numpy(self._starts.states)).logsumexp(0)
        bounds = _peak(at_starts, torch.from_numpy(self._starts.counted[0]), temperature)
        bounds = bounds.logaddexp(torch.from_numpy(self._tails.at_starts))
        if self._cut:
            bounds = bounds.logaddexp(stacked[-1, :, 0, 0] + np.log(self._steps))
        return stacked, bounds

    def _height(self, states: Floats, following: Floats) -> Floats:
        given, tails = self._tails.means(following)
        left = np.where(given, tails, values(self._expected, following)) + self._margins
        needed = np.minimum(left, 0) - EXCUSE * np.maximum(self._cutoff - left, 0)
        return np.asarray(needed - values(self._units, states) - self._excused(states))

    def _excused(self, states: Floats) -> Floats:
        """Nothing is asked where a unit that ends later is 1 or more. They are last round's."""
        found = np.where(self._tails.placed, self._tails.walls, self._units)
        excused, size = np.zeros(states.shape[:-1]), states.shape[-1]
        for k in range(1, len(states)):
            walls = found[[j for j in range(k) if j < _WALLS[0] or j >= k - _WALLS[1]]]
            walls = walls.reshape(-1, size, size)
            excused[k] = behind(walls, states[k].reshape(-1, size)).reshape(excused[k].shape)
        return excused

    def _climb(self, rounds: int, restart: bool) -> None:
        self._pools.climb(self._height, rounds, restart)
        self._starts.climb(self._height_at_starts, max(rounds, 2), restart)

    def _height_at_starts(self, states: Floats, _: Floats) -> Floats:
        heights = values(self._units, states)
        top = heights.max(0, keepdims=True)
        return np.asarray(top + np.log(np.exp(heights - top).sum(0)))

    def _note(self, bounds: torch.Tensor) -> None:
        self.bound = float(bounds.detach().logsumexp(0).clamp(-600, 0).exp())
        lag = (bounds.max() - bounds).detach().nan_to_num().clamp(max=_LEEWAY)
        self._leeway = 0.9 * self._leeway + 0.1 * (1 + lag[:, None])
        unpaid = np.exp(self._units[-1, :, 0, 0].clip(max=0)).sum() * self._cut
        allowance = np.maximum(unpaid, self.bound * _ALLOWANCE / self._steps)
        allowance = min(allowance, 0.1 / self._steps)
        self._cutoff = float(np.log(allowance * CUTOFF_SHARE / self._units[..., 0, 0].size))

    def train(self, steps: int, margin: float, afresh: bool, deadline: Deadline) -> None:
        """It cools down in time for the deadline. `afresh`, it starts near the runs, and hot."""
        parameters = [self._rates, self._bends, self._tilts, self._corrections]
        optimiser = torch.optim.Adam(parameters, betas=(0.9, 0.99))
        seconds = deadline.left
        for step in range(steps):
            done = max(step / steps, 1 - deadline.left / seconds)
            if done >= 1:
                break
            done = done if afresh else (1 + done) / 2
            self._pools.radius = _between(_RADII, 2 * done) if done < 1 / 2 else np.inf
            optimiser.param_groups[0]["lr"] = _between(_LEARNING_RATES, done)
            _, bounds = self._forward(_between(_TEMPERATURES, done), margin)
            self._note(bounds)
            self._climb(1, restart=True)
            optimiser.zero_grad()
            floor = bounds.detach().max() - 8
            bounds.logaddexp(floor).sum().backward()  # type: ignore[no-untyped-call]
            if all(p.grad is None or p.grad.isfinite().all() for p in parameters):
                optimiser.step()
        self._pools.radius = np.inf

    def add(self, states: Floats) -> None:
        self._pools.add(states, self._height)

    def chains(self, margin: float, deadline: Deadline) -> Chains:
        """With constants that leave this margin at the peaks that climbing finds."""
        with torch.no_grad():
            for _ in range(_POLISHING):
                deadline.check()
                self._note(self._forward(0.0, margin)[1])
                self._climb(8, restart=False)
            units, _ = self._forward(0.0, margin)
        unpaid = float(units[-1, :, 0, 0].clamp(max=10).exp().sum()) * self._cut
        exponents = ((units + units.mT) / 2).numpy().swapaxes(0, 1)
        both = zip(self._tails.rows, exponents, strict=True)
        members = [Chain(tails, later[len(tails) :]) for tails, later in both]
        return Chains(members, unpaid, self.bound, float(np.exp(self._cutoff)))


def _curved(plant: Plant, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """E and R such that, for a T of about 1, E·T·R is a change of the linearised step that is
    about as large as what that misses a few deviations from the runs."""
    frame, count = plant.usual, len(plant.names)
    points = plant.low + (plant.high - plant.low) * rng.random((2_000, len(plant.low)))
    points[:, :count] = homogeneous(_FAR * rng.standard_normal((2_000, count))) @ frame[1:].T
    points = points.clip(plant.low, plant.high)
    missed = plant.following(points) - homogeneous(points[:, :count]) @ plant.linearised.T
    _, sizes, axes = np.linalg.svd(missed / len(missed) ** 0.5, full_matrices=False)
    return axes.T * sizes, np.asarray(np.linalg.inv(frame), float)


def _blind(plant: Plant) -> Floats:
    """For each face, the map that puts the variables that cannot change it at their means."""
    means = plant.usual[:, 0]
    kept = np.pad(plant.cones, ((0, 0), (1, 0)), constant_values=True)
    maps = kept[:, None, :] * np.eye(len(means))
    maps[:, :, 0] += ~kept * means
    return np.asarray(maps)


def _length(plant: Plant) -> int:
    """A chain that is flat ends, since an allowance pays for a constant as well as it does."""
    count, longest = len(plant.names), int(min(plant.horizon, _LONGEST))
    far = np.maximum(np.abs(plant.low), np.abs(plant.high))[:count]
    units, step = plant.faces * (3 / deviations(plant))[:, None, None], plant.linearised
    for length in range(1, longest):
        units = step.T @ units @ step
        varying = np.abs(units * (1 - corner(count + 1))) @ np.append(1, far) @ np.append(1, far)
        if varying.max() < _FLAT:
            return length + 1
    return longest


def _peak(heights: torch.Tensor, counted: torch.Tensor, temperature: float) -> torch.Tensor:
    """The greatest along the last axis, with the gradient of a soft one."""
    masked = (heights.detach() + counted).clamp(min=-1e6)
    top = masked.max(-1).values
    if not temperature:
        return top
    soft = ((masked / temperature).softmax(-1) * heights).sum(-1)
    return top + (soft - soft.detach())


def _between(ends: tuple[float, float], share: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** share)
