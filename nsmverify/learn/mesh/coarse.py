"""A mesh with far fewer nodes than states. An LP finds its values, and says where to add nodes."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.learn.arrays import interpolated
from nsmverify.learn.chain import State, successors
from nsmverify.learn.mesh.axes import Axis, first_axes
from nsmverify.learn.mesh.feasible import Optimum, Row, least_feasible
from nsmverify.learn.mesh.view import View
from nsmverify.learn.search import GaveUp, Search
from nsmverify.model.box import everywhere, narrow
from nsmverify.model.evaluate import Evaluator
from nsmverify.model.numbers import INF, ONE, ZERO, Q
from nsmverify.network.mesh import Floats, Mesh

Gap = tuple[int, int]
"""The number of an axis, and that of the node at the gap's low end."""

_MOST_NODES = 3_000
_MOST_ROWS = 60_000
_TURNS = 4
_PATIENCE = 3
_ROUNDS = 60
_REPAIRS = 12
_COUNTEREXAMPLES = 400
_SHARE = 0.95
_SETTLED = 2e-3


@dataclass(frozen=True)
class _Fit:
    axes: list[Axis]
    states: list[State]
    optimum: Optimum

    @property
    def bound(self) -> float:
        return float(self.optimum.values[-1])

    @property
    def table(self) -> Floats:
        return self.optimum.values[:-1].reshape([len(axis.nodes) for axis in self.axes])


def _size(axes: Sequence[Axis]) -> int:
    return math.prod(len(axis.nodes) for axis in axes)


class Coarse:
    def __init__(self, search: Search, view: View, deadline: Deadline) -> None:
        self._search = search
        self._view = view
        self._deadline = deadline
        problem = view.problem
        conditions = (problem.target, problem.live, view.region, problem.initial)
        self._kinds = Evaluator(conditions, problem.variables)
        self._flag = (ZERO,) * (len(problem.variables) - view.width)
        self._moves: dict[State, list[tuple[Q, State | None]]] = {}
        self._refuted: dict[State, None] = {}

    def learn(self) -> bool:
        """Refine and prove by turns. True if that ended because more nodes would gain little."""
        axes = first_axes(self._view)
        if _size(axes) > _MOST_NODES:
            raise GaveUp("the states have too many dimensions for a mesh")
        fit = self._fit(axes, None)
        if fit is None:
            raise GaveUp("its linear program is too large or too ill-conditioned")
        for _ in range(_TURNS):
            fits, settled = self._refined(fit)
            tried = (self._proved(option) for option in [fits[-1], *fits[-2::-2]])
            fit = next((proved for proved in tried if proved is not None), None)
            if fit is None:
                break
            if fit.bound <= fits[-1].bound * (1 + self._search.settings.precision):
                return settled
        return False

    def _refined(self, fit: _Fit) -> tuple[list[_Fit], bool]:
        """Fits that each improve on the last, and whether the last is about the best there is.

        The loss is only an estimate. Where it stays high, a few rounds without gain end the work.
        """
        precision = self._search.settings.precision
        fits, stalls, gain = [fit], 0, INF
        for _ in range(_ROUNDS):
            losses = _losses(fit)
            slight = sum(losses.values()) <= precision * fit.bound
            if fit.bound < 1e-280 or stalls > (1 if slight else _PATIENCE):
                return fits, True
            options = _finer(fit.axes, losses, stalls)
            axes = next((a for a in options if _size(fit.axes) < _size(a) <= _MOST_NODES), None)
            finer = axes and self._fit(axes, fit)
            if not finer:
                break
            fit, gain = finer, abs(fits[-1].bound - finer.bound) / fits[-1].bound
            stalls = stalls + 1 if gain < precision else 0
            fits += [] if stalls else [fit]
        return fits, gain < _SETTLED

    def _proved(self, first: _Fit) -> _Fit | None:
        """The fit, repaired at the checker's counterexamples, if that ends in a better bound."""
        fit: _Fit | None = first
        for _ in range(_REPAIRS):
            best = self._search.best
            if fit is None or fit.bound >= (1 if best is None else best.bound):
                break
            table = np.pad(fit.table, 1, constant_values=1.0)
            network = self._view.network([axis.fenced for axis in fit.axes], table)
            verdict = self._search.offer(network, self._deadline, _COUNTEREXAMPLES)
            found = dict.fromkeys(self._view.state_of(c.state) for c in verdict.counterexamples)
            if found.keys() <= self._refuted.keys():
                return None if found else fit
            self._refuted |= found
            fit = self._fit(fit.axes, fit)
        return None

    def _fit(self, axes: list[Axis], last: _Fit | None) -> _Fit | None:
        count = _size(axes)
        states, rows = [], []
        for state in self._samples(axes):
            for row in self._rows(axes, state):
                states.append(state)
                rows.append(row)
        if len(rows) > _MOST_ROWS:
            return None
        for state in self._starts(axes):
            factors: dict[int, Q] = {count: ONE}
            rows.append(Row(factors, self._add_worth(axes, state, -ONE, factors)))
        start = np.ones(count + 1)
        if last is not None:
            nodes = np.meshgrid(*(np.array(axis.nodes, float) for axis in axes), indexing="ij")
            earlier = interpolated(Mesh([axis.nodes for axis in last.axes], last.table))
            start = np.append(earlier(*nodes), last.bound)
        optimum = least_feasible(rows, start, self._deadline)
        return optimum and _Fit(axes, states, optimum)

    def _successors(self, state: State) -> list[tuple[Q, State | None]]:
        if state not in self._moves:
            self._deadline.check()
            self._moves[state] = successors(self._view.expansion, state)
        return self._moves[state]

    def _samples(self, axes: Sequence[Axis]) -> Iterable[State]:
        """The slack has its kinks at nodes and borders, and where a step ends on one of those."""
        found = dict(self._refuted)
        wide = [k for k, axis in enumerate(axes) if axis.wide]
        for node in itertools.product(*(axis.nodes for axis in axes)):
            state = (*node, *self._flag)
            found[state] = None
            for k in wide:
                x, axis = node[k], axes[k]
                moves = {s[k] - x for _, s in self._successors(state) if s is not None}
                reach = (-2, -1, 0, 1, 2) if x in (axis.nodes[0], axis.nodes[-1]) else (0,)
                before = {x + n * axis.unit - move for move in moves for n in reach}
                for y in sorted({*before, x - axis.unit, x + axis.unit}):
                    found[(*state[:k], y, *state[k + 1 :])] = None
        return found

    def _starts(self, axes: Sequence[Axis]) -> Iterator[State]:
        problem = self._view.problem
        box = narrow(problem.initial, everywhere(problem.variables))
        assert box is not None
        choices = [
            [x for x in axis.fenced if box[v].low <= x <= box[v].high] or [Q(box[v].low)]
            for v, axis in zip(problem.inputs, axes, strict=True)
        ]
        states = [(*node, *self._flag) for node in itertools.product(*choices)]
        yield from [state for state in states if self._kinds(state)[3]] or states

    def _rows(self, axes: Sequence[Axis], state: State) -> Iterator[Row]:
        target, live, needed, _ = self._kinds(state)
        if not (needed and _covers(axes, state) and (target or live)):
            return
        factors: dict[int, Q] = {}
        _add_hats(axes, state, ONE, factors)
        least = ONE if target else ZERO
        for chance, successor in () if target else self._successors(state):
            least += self._add_worth(axes, successor, -chance, factors)
        yield Row({column: factor for column, factor in factors.items() if factor}, least)

    def _add_worth(
        self, axes: Sequence[Axis], state: State | None, weight: Q, factors: dict[int, Q]
    ) -> Q:
        """Add weight · W(state) to a row, and return what that adds to its right-hand side."""
        if state is None or any(state[self._view.width :]):
            return -weight
        if self._view.framed:
            target, live, *_ = self._kinds(state)
            if not live:
                return -weight if target else ZERO
        if not _covers(axes, state):
            return -weight
        _add_hats(axes, state, weight, factors)
        return ZERO


def _covers(axes: Sequence[Axis], state: State) -> bool:
    return all(a.nodes[0] <= x <= a.nodes[-1] for a, x in zip(axes, state, strict=False))


def _add_hats(axes: Sequence[Axis], state: State, weight: Q, factors: dict[int, Q]) -> None:
    """Add `weight` times the hat of each node around the state, as `Mesh.value` walks them."""
    column, stride, steps = 0, 1, []
    for axis, x in reversed(list(zip(axes, state, strict=False))):
        nodes = axis.nodes
        below = bisect_right(nodes, x) - 1
        column += below * stride
        if x > nodes[below]:
            steps.append(((x - nodes[below]) / (nodes[below + 1] - nodes[below]), stride))
        stride *= len(nodes)
    previous = ONE
    for fraction, stride in [*sorted(steps, reverse=True), (ZERO, 0)]:
        factors[column] = factors.get(column, ZERO) + weight * (previous - fraction)
        column, previous = column + stride, fraction


def _losses(fit: _Fit) -> dict[Gap, float]:
    """An estimate of how much each gap that can be halved adds to the bound.

    The duals count the visits to each state, and the slack is what the mesh loses on a visit. The
    LP puts the visits where there is none, so each gap is charged its visits times its worst slack.
    """
    losses = {}
    rows = list(zip(fit.states, fit.optimum.duals.tolist(), fit.optimum.slacks, strict=False))
    for k, axis in enumerate(fit.axes):
        visits, worst = np.zeros((2, len(axis.nodes) + 1))
        for state, dual, slack in rows if axis.wide else ():
            for gap in {side(axis.nodes, state[k]) - 1 for side in (bisect_left, bisect_right)}:
                visits[gap] += abs(dual)
                worst[gap] = max(worst[gap], slack)
        losses |= {(k, gap): visits[gap] * worst[gap] for gap in axis.wide_gaps}
    return losses


def _finer(axes: Sequence[Axis], losses: dict[Gap, float], stalls: int) -> Iterator[list[Axis]]:
    """Finer grids, the most promising first. After a stall the losses are not to be believed."""
    if stalls == 1:
        yield [axis.graded() for axis in axes]
    for share in (*[INF] * (stalls % 2), _SHARE, 0.6, 0.3):
        yield _halved(axes, losses, share)


def _halved(axes: Sequence[Axis], losses: dict[Gap, float], share: float) -> list[Axis]:
    """Halve the gaps that cause this share of the loss: all, if it is infinite or there is none."""
    chosen, left = [], share * sum(losses.values()) or INF
    for key in sorted(losses, key=losses.__getitem__, reverse=True):
        if not left <= 0:
            chosen.append(key)
            left -= losses[key]
    return [axis.halved(gap for j, gap in chosen if j == k) for k, axis in enumerate(axes)]
