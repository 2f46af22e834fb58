"""A problem as matrices."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsmverify.learn.arrays import ArrayFunction
from nsmverify.learn.faces import faces_of
from nsmverify.learn.network import Dense
from nsmverify.learn.search import GaveUp, Search
from nsmverify.learn.units.matrices import frame_of, homogeneous, rows_of, short
from nsmverify.learn.units.noise import Noise
from nsmverify.model.problem import FAILED, STEP_COUNT
from nsmverify.proof.methods.units.check import with_choices
from nsmverify.proof.methods.units.quadratic import UNITY, expanded, features, linear, matrices
from nsmverify.terms.affine.narrowing import narrowed
from nsmverify.terms.box import everywhere, narrow
from nsmverify.terms.folding import Folder
from nsmverify.terms.mesh import Floats
from nsmverify.terms.numbers import Q, nearest_float
from nsmverify.terms.terms import (
    Term,
    affine,
    and_,
    conjuncts,
    const,
    mul,
    variables,
)

_RUN_STEPS = 60, 200
"""Of the runs that show where the state tends to be: with a horizon, and without."""
_SAMPLES, _STRAIGHT, _PAD = 20_000, 0.6, 0.03
"""Of a curve: points; the part of its range that a fit may leave; and the part added to that."""
_WALL = 40
"""Deviations from the runs at which a variable without bounds gets a face of its own."""


class Plant:
    """`names` are the variables that matter. A point has those, and then the choices."""

    def __init__(self, search: Search) -> None:
        problem = self.problem = search.problem
        if FAILED in problem.variables:
            raise GaveUp("chains of units take no assert in the body")
        kept = problem.influential()
        self.names = [v for v in problem.declared if v in kept]
        self.given = [*self.names, *(choice.symbol for choice in problem.step.choices)]
        self._draws = [draw for draw in problem.step.draws if draw.symbol in kept]
        self.places = [problem.variables.index(v) for v in self.names]
        self.successor = [problem.step.successor[k] for k in self.places]
        self.survey, self.region = search.survey, search.checker.region
        if search.checker.domain is None or not self.names:
            raise GaveUp("no state is live")
        with np.errstate(all="ignore"):
            domain = narrowed(self.region, search.checker.domain)
        self.horizon = float(domain[STEP_COUNT].high + 1) if problem.timed else np.inf
        self.rng = search.rng()
        self.starts = np.unique(self.survey.starts[:, self.places], axis=0)
        try:
            margins = faces_of(problem.target, self._rarest)
        except ValueError as error:
            raise GaveUp(str(error)) from None
        self.box = dict(domain)
        for v, column in zip(self.names, np.concatenate(self.runs).T, strict=True):
            if not (span := domain[v]).bounded:
                reach = _WALL * column.std() + np.ptp(column) or 1.0
                low, high = _short(column.min() - reach), _short(column.max() + reach)
                margins += [const(low) - v] * (span.low == -np.inf)
                margins += [v - const(high)] * (span.high == np.inf)
                first = const(low).data if span.low == -np.inf else span.low
                last = const(high).data if span.high == np.inf else span.high
                self.box[v] = span.clipped(first, last) or span
        self.box = dict(with_choices(problem, self.box))
        self.low, self.high = (
            np.array([nearest_float(self.box[v][end]) for v in self.given]) for end in (0, 1)
        )
        self.faces = np.array([self.matrix(margin) for margin in dict.fromkeys(margins)])
        """Quadratics of which one is at least 0 in each state of the target, or beyond the box."""
        if not len(self.faces):
            raise GaveUp("the target is empty")

    @cached_property
    def runs(self) -> list[Floats]:
        """The states after each number of steps.

        Runs that have stopped stay where they are. Without a horizon they start again.
        """
        simulator, timed = self.survey.simulator, self.problem.timed
        states = starts = np.tile(self.survey.starts, (4, 1))
        found = [states[:, self.places]]
        for _ in range(int(min(self.horizon, _RUN_STEPS[not timed]))):
            states = np.where(simulator.kinds(states)[1][:, None], simulator.step(states), states)
            states = (
                states if timed else np.where(simulator.kinds(states)[1][:, None], states, starts)
            )
            found.append(np.nan_to_num(states[:, self.places]).clip(-1e30, 1e30))
        return found

    @cached_property
    def spread(self) -> Floats:
        """Of each variable over all runs. It is never 0."""
        widths = (self.high - self.low)[: len(self.names)]
        return np.asarray(np.concatenate(self.runs).std(0) + 1e-9 * (widths + (widths == 0)))

    @cached_property
    def usual(self) -> Floats:
        """The frame of all states of the runs."""
        return frame_of(np.concatenate(self.runs), self.spread)

    @cached_property
    def linearised(self) -> Floats:
        """The homogeneous step without noise that fits the runs best."""
        count = len(self.names)
        if self.affine is not None and len(self.given) == count:
            return np.vstack([np.eye(count + 1)[0], self.affine])
        states = np.concatenate(self.runs[:-1])
        states = states + self.rng.standard_normal(states.shape) * (states.std(0) / 10 + 1e-6)
        chosen = np.tile((self.low + self.high)[count:] / 2, (len(states), 1))
        following = self.following(np.hstack([states, chosen]))
        return np.asarray(np.linalg.lstsq(homogeneous(states), following)[0].T)

    def layer(self, rows: Floats) -> Dense:
        """The same rows over the certificate's inputs."""
        slopes = np.zeros((len(self.problem.inputs), len(rows)))
        slopes[self.places] = rows[:, 1:].T
        return Dense(slopes, rows[:, 0])

    def term(self, row: Floats) -> Term:
        return affine(Q(row[0]), zip(map(Q, row[1:].tolist()), self.names, strict=True))

    def outside(self, margins: list[Term], states: Floats) -> float:
        """The share of the states in which all margins are below 0."""
        found = ArrayFunction(margins, self.names)(states.T)
        return float(np.all(np.array(found) < 0, axis=0).mean())

    @cached_property
    def _live(self) -> ArrayFunction:
        known = {*self.given}
        parts = (*conjuncts(self.region), *conjuncts(self.problem.step.chosen))
        return ArrayFunction([and_(*(t for t in parts if known >= {*variables(t)}))], self.given)

    def live(self, points: Floats) -> Any:
        return self._live(points.T)[0]

    @cached_property
    def _initial(self) -> ArrayFunction:
        parts = (t for t in conjuncts(self.problem.initial) if {*self.names} >= {*variables(t)})
        return ArrayFunction([and_(*parts)], self.given)

    def initial(self, points: Floats) -> Any:
        return self._initial(points.T)[0]

    @cached_property
    def initial_box(self) -> Floats:
        """[2, columns of a point]. Where the initial set has no end, the known starts give one."""
        problem, count = self.problem, len(self.names)
        box = narrow(problem.initial, everywhere(problem.variables)) or self.box
        ends = np.array([[nearest_float(box[v][end]) for v in self.names] for end in (0, 1)])
        ends = np.where(np.isfinite(ends), ends, [self.starts.min(0), self.starts.max(0)])
        return np.hstack([ends, [self.low[count:], self.high[count:]]])

    def _rarest(self, options: list[list[Term]]) -> list[Term]:
        """The one from which the runs stay most deviations away."""
        states = np.concatenate(self.runs).T

        def distance(margins: list[Term]) -> float:
            values = ArrayFunction(margins, self.names)(states)
            return min((-x.max() / (x.std() + 1e-300) for x in values), default=np.inf)

        return max(options, key=distance)

    def matrix(self, margin: Term) -> Floats:
        """Scaled to whole coefficients, so that a short multiple of it is exact in floats."""
        polynomial, order = expanded(margin), [UNITY, *self.names]
        if not set(features([polynomial])) <= set(order):
            raise GaveUp("a face of the target is neither linear nor quadratic")
        scale = math.lcm(*(int(x.denominator) for x in polynomial.values()))
        whole = {pair: x * scale for pair, x in polynomial.items()}
        return np.asarray(matrices([whole], order, len(order))[0])

    @cached_property
    def _parts(self) -> tuple[list[Term], list[Term]]:
        """Of each successor: what reads no draw, and the rest."""
        symbols, certain = {draw.symbol for draw in self._draws}, []
        for t in self.successor:
            parts = linear(t).items()
            certain.append(
                sum((x * f for x, f in parts if symbols.isdisjoint(variables(x))), const(0))
            )
        return certain, [t - part for t, part in zip(self.successor, certain, strict=True)]

    @cached_property
    def _drift(self) -> ArrayFunction:
        return ArrayFunction(self._parts[0], self.given)

    def following(self, points: Floats) -> Floats:
        """The homogeneous successor of each row, without its noise."""
        return homogeneous(np.nan_to_num(np.stack(self._drift(points.T), -1)))

    @cached_property
    def affine(self) -> Floats | None:
        """From (1, point) to the successor without its noise, if that is affine."""
        return rows_of(self._parts[0], [UNITY, *self.given])

    @cached_property
    def relaxed(self) -> tuple[Floats, Floats, Floats] | None:
        """As `affine`, with a further column for each curve; and the ends of all but the first.

        Of a curve that is nearly straight, the column is what its linear fit leaves, as far as
        samples show. The checker must then cut, so all ends leave it some slack. None if a curve
        has no bounds on the box.
        """
        order, folder = [UNITY, *self.given], Folder(self.box)
        parts = [{mul(*pair): x for pair, x in expanded(t).items()} for t in self._parts[0]]
        read = dict.fromkeys(t for part in parts for t in part)
        curves = [t for t in read if rows_of([t], order) is None]
        straight = [affine(Q(0), ((x, t) for t, x in p.items() if t not in curves)) for p in parts]
        factors = np.array([[nearest_float(part.get(t, Q(0))) for t in curves] for part in parts])
        ends = np.array([list(map(nearest_float, folder.range(t))) for t in curves]).reshape(-1, 2)
        if (rows := rows_of(straight, order)) is None or not np.isfinite(ends).all():
            return None
        points, pad = self.spread_out(_SAMPLES if curves else 0), 0.0
        for k, curve in enumerate(curves):
            own = np.array([True, *(v in variables(curve) for v in self.given)])
            (heights,), inputs = ArrayFunction([curve], self.given)(points.T), homogeneous(points)
            fit = np.linalg.lstsq(inputs[:, own], np.nan_to_num(heights))[0]
            left = heights - inputs[:, own] @ fit
            if np.ptp(left) < _STRAIGHT * np.ptp(ends[k]):
                rows[:, own] += np.outer(factors[:, k], fit)
                ends[k], pad = (left.min(), left.max()), _PAD
        ends += pad * np.ptp(ends, axis=1, keepdims=True) * [-1, 1]
        return np.hstack([rows, factors]), np.r_[self.low, ends[:, 0]], np.r_[self.high, ends[:, 1]]

    def spread_out(self, count: int) -> Floats:
        """Points all over the box, many of them on its faces."""
        shares = self.rng.uniform(-0.3, 1.3, (count, len(self.low))).clip(0, 1)
        return np.asarray(self.low + (self.high - self.low) * shares)

    @cached_property
    def cones(self) -> NDArray[np.bool_]:
        """[faces, variables]: those that can ever change a face's margin."""
        reads = np.array([[v in variables(t) for v in self.names] for t in self.successor])
        cones = self.faces[:, 1:].any(axis=2)
        for _ in self.names:
            cones = cones | cones @ reads
        return np.asarray(cones)

    @cached_property
    def noise(self) -> Noise:
        return Noise(self._draws, self._parts[1])


def _short(x: float) -> float:
    return float(np.sign(x) * short(abs(x)))
