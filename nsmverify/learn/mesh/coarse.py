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

_MOST_NODES = 3_000
_MOST_ROWS = 60_000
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
        """Refine, then prove. True if that ended because more nodes would gain little."""
        fits, settled = self._refined()
        for fit in [fits[-1], *fits[-2::-2]]:
            best = self._search.best
            if fit.bound >= (1 if best is None else best.bound):
                break
            if self._proved(fit):
                return settled and fit is fits[-1]
        return False

    def _refined(self) -> tuple[list[_Fit], bool]:
        """Fits that each improve on the last, and whether the last is about the best there is."""
        axes = first_axes(self._view)
        if _size(axes) > _MOST_NODES:
            raise GaveUp("the states have too many dimensions for a mesh")
        fits: list[_Fit] = []
        last, stalls, gain = None, 0, INF
        for _ in range(_ROUNDS):
            fit = self._fit(axes, last)
            if fit is None:
                break
            gain = fits[-1].bound / fit.bound - 1 if fits and fit.bound else INF
            stalls = stalls + 1 if gain < self._search.settings.precision else 0
            fits += [] if stalls else [fit]
            last = fit
            if fit.bound < 1e-280 or (stalls > 1 and fit.bound < 1):
                return fits, True
            options = (_halved(fit, share) for share in (*[INF][:stalls], _SHARE, 0.6, 0.3))
            axes = next((a for a in options if _size(axes) < _size(a) <= _MOST_NODES), [])
            if not axes:
                break
        if not fits:
            raise GaveUp("the linear program is too ill-conditioned")
        return fits, gain < _SETTLED

    def _proved(self, first: _Fit) -> bool:
        fit: _Fit | None = first
        for _ in range(_REPAIRS):
            if fit is None or fit.bound >= 1:
                break
            table = np.pad(fit.table, 1, constant_values=1.0)
            network = self._view.network([axis.fenced for axis in fit.axes], table)
            verdict = self._search.offer(network, self._deadline, _COUNTEREXAMPLES)
            found = dict.fromkeys(self._view.state_of(c.state) for c in verdict.counterexamples)
            if found.keys() <= self._refuted.keys():
                return verdict.bound is not None
            self._refuted |= found
            fit = self._fit(fit.axes, fit)
        return False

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
        """The nodes, and the states from which a step ends on one: there the slack has its kinks."""
        found = dict(self._refuted)
        for node in itertools.product(*(axis.nodes for axis in axes)):
            state = (*node, *self._flag)
            choices = [{x} for x in node]
            for _, successor in self._successors(state):
                for x, y, choice in zip(node, successor or node, choices, strict=False):
                    choice.add(2 * x - y)
            for k, (axis, choice) in enumerate(zip(axes, choices, strict=True)):
                choice.update(axis.around(node[k]))
                for x in sorted(choice) if axis.wide else [node[k]]:
                    found[(*state[:k], x, *state[k + 1 :])] = None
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


def _halved(fit: _Fit, share: float) -> list[Axis]:
    """Halve the gaps that cause this share of the loss, or all of them if `share` is infinite.

    The duals count the visits to each state, and the slack is what the mesh loses on a visit. The
    LP puts the visits where there is none, so each gap is charged its visits times its worst slack.
    """
    charges: dict[tuple[int, int], float] = {}
    for k, axis in enumerate(fit.axes):
        visits, worst = np.zeros((2, len(axis.nodes) + 1))
        for state, dual, slack in zip(
            fit.states, fit.optimum.duals, fit.optimum.slacks, strict=False
        ):
            for gap in {
                bisect_left(axis.nodes, state[k]) - 1,
                bisect_right(axis.nodes, state[k]) - 1,
            }:
                visits[gap] += abs(dual)
                worst[gap] = max(worst[gap], slack)
        charges |= {(k, gap): visits[gap] * worst[gap] for gap in axis.wide_gaps}
    chosen, left = set(), share * sum(charges.values())
    for key in sorted(charges, key=charges.__getitem__, reverse=True):
        if not left <= 0:
            chosen.add(key)
            left -= charges[key]
    chosen = chosen or set(charges)
    return [a.halved(gap for j, gap in sorted(chosen) if j == k) for k, a in enumerate(fit.axes)]
