"""A ranking for a goal that runs are drawn to: a constant, less a chain of Gaussian bumps.

The first bump lies within the goal, and each later one is below the expectation of the one before.
So bump k bounds from below the chance of being in the goal k steps later. They widen, and the last
is a constant δ. Their sum rises by δ in each step outside the goal, and it is bounded.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import erf

from nsmverify.deadline import Deadline
from nsmverify.learn.network import Bumps, Dense, Network
from nsmverify.learn.units.chains import CUTOFF_SHARE, NEXT_UNIT
from nsmverify.learn.units.goals import Shape
from nsmverify.learn.units.matrices import frame_of, homogeneous, short
from nsmverify.learn.units.plant import Plant
from nsmverify.learn.units.pools import Pools, behind
from nsmverify.model.distributions import Uniform
from nsmverify.proof.methods.units.check import HEADS
from nsmverify.proof.methods.units.uniform import SHORTFALL, under_mean
from nsmverify.terms.mesh import Floats
from nsmverify.terms.numbers import Q

_LONGEST = 300
_FLAT = 0.06
"""A chain ends once its last exponent varies by no more than this over the states that count."""
_HOPELESS = -40.0
"""The logarithm of a δ that pays for nothing."""
_POOL, _MOVES = 300, 6
"""Points that climb, and the moves of each before a fit."""
_ROUNDS = 3, 10
"""The fewest and the most fits of a bump. They end once the points find nothing new."""
_SAMPLES = 20_000
_TEMPERATURE = 0.02
"""Of the soft least room, relative to what the bump loses before it is fitted."""
_MARGIN, _MARGIN_SHARE, _MOST_MARGIN = 0.002, 0.12, 0.04
"""In each exponent: this, and that share of what the nonlinearity costs there, up to the most."""
_CAUTION = 1.3
"""By which margins grow with each failure after the first."""
_ROUNDING = 1e-6
"""The margin where the step is affine."""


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


class _Samples(NamedTuple):
    """As in `Pools`."""

    points: Floats
    states: Floats
    following: Floats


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
        shortfall = float(SHORTFALL) * len(self.plant.bounded_noise) * self._most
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


class Ranker:
    """Rankings for one goal. `estimate` is that of the linearised step."""

    def __init__(self, plant: Plant, shape: Shape, rng: np.random.Generator, deadline: Deadline):
        self._plant, self._shape, self._rng = plant, shape, rng
        self._exact = plant.affine is not None and len(plant.given) == len(plant.names)
        states = np.concatenate(plant.runs)
        self._usual = frame_of(states, plant.spread)
        self._known = np.empty((0, len(plant.names)))
        self._caution, self._walls = 1.0, np.empty((0, *self._usual.shape))
        self._expected = -5.0
        """The logarithm of a δ that is likely to be reached."""
        self._cutoff = -np.inf
        self._last: Ranking | None = None
        self.estimate = self._settled(False, 0, deadline)
        self._expected -= 0.0 if self._exact else 1.0

    @property
    def will_change(self) -> bool:
        return self._last is None and not self._exact

    def doubt(self, states: Floats) -> None:
        """If the last ranking is at fault in these states, the next holds there, and leaves wider
        margins. With choices, the states do not tell."""
        plant = self._plant
        if self._last and len(plant.given) == len(plant.names):
            states = states[self._slack(self._last, states) < _MARGIN / 2]
        if len(states):
            self._caution *= _CAUTION if len(self._known) else 1.0
            self._known, self._last = np.vstack([states, self._known]), None

    def _slack(self, ranking: Ranking, states: Floats) -> Floats:
        points, windows = homogeneous(states), ranking.windows
        following = homogeneous(np.stack(self._plant.drift(states.T), -1))
        least = np.full(len(states), np.inf)
        for before, bump in pairwise(ranking.chain):
            room, windows = self._smoothed(before, windows).exponent(following), windows[:0]
            least = np.minimum(least, np.maximum(room, self._cutoff) - bump.exponent(points))
        return least

    def fitted(self, walls: Floats, deadline: Deadline) -> Ranking | None:
        """It need not hold behind the walls, of which each unit of the chains has one."""
        if self._exact or self.estimate is None:
            return self.estimate
        if self._last is None or len(walls) != len(self._walls):
            self._walls = walls
            self._last = self._settled(True, len(walls) + 2 * self.estimate.pairs, deadline)
        return self._last

    def _settled(self, fitting: bool, pairs: int, deadline: Deadline) -> Ranking | None:
        """The first bump and the cutoff must be small beside δ, which depends on them in turn."""
        for _ in range(8):
            self._cutoff = self._expected + np.log(CUTOFF_SHARE / pairs) if fitting else -np.inf
            chain = self._chain(fitting, deadline)
            if not (reached := chain[-1].top) > _HOPELESS:
                break
            enough, self._expected = reached > self._expected, reached - 0.5
            if enough:
                ranking = Ranking(self._plant, self._shape.windows, chain)
                return ranking if ranking.fall > 0 else None
        return None

    def _chain(self, fitting: bool, deadline: Deadline) -> list[Bump]:
        plant, shape = self._plant, self._shape
        steepness = max(-np.log(HEADS) - self._expected, 1.0)
        chain, windows = [Bump(-_ROUNDING, shape.rows * steepness**0.5)], shape.windows
        best: tuple[float, int, Bump] | None = None
        samples = self._samples() if fitting else None
        while len(chain) < _LONGEST:
            deadline.check()
            mean, windows = self._smoothed(chain[-1], windows), windows[:0]
            linear = Bump(mean.top - _ROUNDING, mean.rows @ plant.linearised)
            least = mean.exponent(samples.following).min() if samples else self._least(linear)
            steps = np.logaddexp.reduce([bump.top for bump in chain]) - least
            if best is None or steps < best[0]:
                best = steps, len(chain), mean
            flat = linear.exponent(self._usual.T[:1]).max() - least < _FLAT
            stalled = best[0] < -_HOPELESS and len(chain) > 1.5 * best[1] + 10
            if flat or stalled or mean.top < _HOPELESS:
                break
            chain.append(self._below(mean, linear, samples, deadline) if samples else linear)
        assert best is not None
        _, length, mean = best
        nothing, linear = mean.rows[:0], Bump(mean.top - _ROUNDING, mean.rows @ plant.linearised)
        if samples:
            return [*chain[:length], self._below(mean, Bump(mean.top, nothing), samples, deadline)]
        return [*chain[:length], Bump(self._least(linear), nothing)]

    def _samples(self) -> _Samples:
        """Points all over the live states before the walls, many of them on the box's faces."""
        plant, count = self._plant, len(self._plant.names)
        points = plant.spread_out(_SAMPLES)
        points[:500, :count] = self._rng.choice(np.concatenate(plant.runs), 500)
        free = behind(self._walls, homogeneous(points[:, :count])) == 0
        points = points[plant.live(points) & free | (np.arange(len(points)) == 0)]
        following = np.nan_to_num(np.stack(plant.drift(points.T), -1))
        return _Samples(points, homogeneous(points[:, :count]), homogeneous(following))

    def _least(self, bump: Bump) -> float:
        """Of the exponent on the box, by intervals."""
        plant, count = self._plant, len(self._plant.names)
        centre, radius = (plant.high + plant.low)[:count] / 2, (plant.high - plant.low)[:count] / 2
        reach = np.abs(bump.rows @ np.append(1, centre)) + np.abs(bump.rows[:, 1:]) @ radius
        return float(bump.top - np.square(reach).sum())

    def _smoothed(self, bump: Bump, windows: Floats) -> Bump:
        """Its expectation over the successor without noise, as the checker bounds it."""
        plant, count = self._plant, len(bump.rows)
        rows = np.vstack([bump.rows, windows])
        effects = rows[:, 1:] @ plant.normal_noise
        own = np.diag(np.arange(len(rows)) < count)
        root = np.linalg.cholesky(own + 2 * effects @ effects.T)
        spreads = np.linalg.norm(root[count:, count:], axis=1)
        top = bump.top - np.log(root.diagonal()[:count]).sum() + np.log(erf(1 / spreads)).sum()
        rows = np.linalg.solve(root, rows)
        for draw, column, mean, variance in reversed(plant.bounded_noise):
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

    def _below(self, mean: Bump, start: Bump, samples: _Samples, deadline: Deadline) -> Bump:
        """A bump that is below the mean at the successor, or the cutoff. A constant stays one."""
        plant, count = self._plant, len(self._plant.names)
        frame = self._frame(start)
        pools = Pools(plant, frame[None], 1, _POOL, self._rng)
        floor = self._cutoff if len(start.rows) else -np.inf
        bump = start._replace(top=0.0)

        def room(states: Floats, following: Floats) -> Floats:
            excused = behind(self._walls, states.reshape(-1, count + 1)).reshape(states.shape[:-1])
            return np.asarray(np.maximum(mean.exponent(following), floor) + excused)

        def height(states: Floats, following: Floats) -> Floats:
            return bump.exponent(states) - room(states, following)

        states, rooms = np.empty((0, count + 1)), np.empty(0)

        def lowered(moves: int) -> float:
            """By how much climbing lowers the bump."""
            nonlocal states, rooms, bump
            deadline.check()
            before = (rooms - bump.exponent(states) + bump.top).min(initial=mean.top)
            heights = bump.exponent(samples.states)
            heights -= np.maximum(mean.exponent(samples.following), floor)
            pools.add(samples.points[np.argsort(-heights)[: _POOL // 6]], height)
            pools.add(self._known, height)
            pools.climb(height, moves, restart=len(rooms) > 0)
            live = pools.counted == 0
            states = np.vstack([states, pools.states[live]])
            rooms = np.append(rooms, room(pools.states, pools.following)[live])
            top = (rooms - bump.exponent(states) + bump.top).min(initial=mean.top)
            bump = bump._replace(top=top)
            return float(before - top)

        def worth(rows: Floats) -> float:
            top = (rooms + np.square(states @ rows.T).sum(1)).min(initial=mean.top)
            return float(top + _mass(rows, self._usual)[0])

        tried = [start.rows]
        for round_ in range(_ROUNDS[1] if len(start.rows) else 0):
            small = lowered(_MOVES) < _MARGIN + 0.1 * (start.top - bump.top)
            if (small and round_ >= _ROUNDS[0]) or not len(rooms) or round_ + 1 == _ROUNDS[1]:
                break
            best = max(tried, key=worth)
            tried.append(_heaviest(best, mean.top, frame, self._usual, states, rooms))
            bump = Bump(0.0, tried[-1])
        bump = Bump(0.0, max(tried, key=worth))
        lowered(5 * _MOVES)
        cost = start.top + _mass(start.rows, self._usual)[0] - bump.top
        cost -= _mass(bump.rows, self._usual)[0]
        margin = min(_MARGIN + _MARGIN_SHARE * max(cost, 0), _MOST_MARGIN) * self._caution
        return bump._replace(top=bump.top - margin).reduced()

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


def _mass(rows: Floats, usual: Floats) -> tuple[float, Floats]:
    """log E[exp(−Σ row²)] for the normal distribution of that frame, and its gradient."""
    white = rows @ usual
    spread = np.eye(len(rows)) + 2 * white[:, 1:] @ white[:, 1:].T
    solved = np.linalg.solve(spread, white)
    pull = solved[:, :1]
    slopes = np.hstack([-2 * pull, 4 * pull @ pull.T @ white[:, 1:] - 2 * solved[:, 1:]])
    return float(-np.linalg.slogdet(spread)[1] / 2 - white[:, 0] @ pull[:, 0]), slopes @ usual.T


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
        mass, slopes = _mass(tried, usual)
        slopes += 2 * (read.T * (weights[:-1] / weights.sum())) @ points
        return temperature * np.log(weights.sum()) - tops.min() - mass, -slopes.ravel()

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 40})
    return np.asarray(found.x.reshape(-1, size) @ inverse)
