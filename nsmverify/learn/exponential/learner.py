"""One part for each border of the target: pure units first, then tables where they gain."""

from collections.abc import Callable

import numpy as np

from nsmverify.deadline import Deadline
from nsmverify.learn.exponential.borders import Border, borders, facet, target_pieces
from nsmverify.learn.exponential.moves import Stepper
from nsmverify.learn.exponential.parts import Part, network
from nsmverify.learn.exponential.profile import Profiler
from nsmverify.learn.exponential.rates import pure_unit, unit_with_allowance
from nsmverify.learn.exponential.samples import Samples
from nsmverify.learn.search import GaveUp, Search
from nsmverify.model.box import Box, everywhere, narrow
from nsmverify.model.numbers import Q, nearest_float
from nsmverify.model.problem import STEP_COUNT
from nsmverify.model.terms import le
from nsmverify.network.mesh import Floats

_ATTEMPTS = 5
_CAUTIONS = (1e-10, 1e-10, 1e-7, 1e-5, 1e-3)
_QUADRATURE_ERROR = 1e-5
_MOST_NODES = 1_100
_COUNTEREXAMPLES = 8
_WORTHLESS = 0.999


def learn(search: Search, deadline: Deadline) -> None:
    target_pieces(search.problem)
    domain = search.checker.domain
    if domain is None:
        raise GaveUp("no state is live")
    learner = _Learner(search, domain, deadline)
    before = search.best
    learner.attempt(learner.units)
    if learner.framed:
        learner.attempt(learner.tables)
    if search.best is before:
        raise GaveUp(learner.obstacle)


class _Learner:
    def __init__(self, search: Search, domain: Box, deadline: Deadline) -> None:
        self._search, self._deadline = search, deadline
        problem = search.problem
        self.framed = search.rule.ceiling is not None
        self._stepper = Stepper(problem, domain, self.framed)
        reached = self._stepper.reached
        if not self.framed:
            reached = narrow(search.checker.invariant, everywhere(problem.variables)) or reached
        lattice = None if self._stepper.continuous else domain
        self._borders = borders(problem, reached, lattice)
        self._samples = Samples(search, domain)
        if not (self._borders and len(self._samples.states)):
            raise GaveUp("no step leads to the target")
        self._clock: Border = ()
        self._horizon = 0.0
        if STEP_COUNT in domain:
            end = Q(domain[STEP_COUNT].high) + 1
            self._clock, self._horizon = (facet(le(STEP_COUNT, end), problem),), float(end)
        self._units: list[Part] = []
        self.obstacle = "no exponential unit gives a bound below " + (
            "1" if search.best is None else "the one proved already"
        )

    def attempt(self, make: Callable[[int], list[Part]]) -> None:
        """Each failure adds its counterexamples to the samples, and the next try is more cautious."""
        search = self._search
        for number in range(_ATTEMPTS):
            parts = make(number)
            goal = _WORTHLESS if search.best is None else nearest_float(search.best.bound)
            if not self._bound(parts) < goal * (1 - search.settings.precision):
                return
            candidate = network(parts, len(search.problem.inputs), self._horizon)
            verdict = search.offer(candidate, self._deadline, _COUNTEREXAMPLES)
            if verdict.bound is not None:
                return
            failures = verdict.counterexamples
            self.obstacle = (
                "its candidate was rejected: " + failures[0].describe(search.problem)[:200]
            )
            self._samples.add(np.array([list(map(nearest_float, c.state)) for c in failures]))

    def _bound(self, parts: list[Part]) -> float:
        return float(np.max(sum(p.value(self._samples.starts, self._horizon) for p in parts)))

    def units(self, attempt: int) -> list[Part]:
        caution = _CAUTIONS[attempt] + (
            0 if self._stepper.exact else _QUADRATURE_ERROR * 4**attempt
        )
        self._units = [self._unit(border, caution) for border in self._borders]
        return self._units

    def _outside(self, border: Border, states: Floats) -> Floats:
        """Where an assert is sure to fail, the unit is at least 1 and may rise."""
        inside = np.all([f.distance(states) <= 0 for f in border], axis=0)
        outside: Floats = states if inside.all() or not self.framed else states[~inside]
        return outside

    def _unit(self, border: Border, caution: float) -> Part:
        samples, starts = self._samples, self._samples.starts
        moves = self._stepper(self._outside(border, samples.states))
        options = [pure_unit(moves, border + self._clock, starts, caution, self._deadline)]
        for side in border if self._clock else ():
            nearest = side.distance(starts).min()
            if nearest > 0:
                distances = nearest * np.append(np.linspace(0, 2, 100), np.geomspace(2, 100, 50))
                states = np.concatenate([samples.at(side, distances), samples.states])
                states = self._outside((side,), states)
                moves = self._stepper(states)
                options.append(
                    unit_with_allowance(moves, states, side, starts, self._horizon, caution)
                )
        return min(options, key=lambda part: self._bound([part]))

    def tables(self, attempt: int) -> list[Part]:
        """The mesh is the product of the tables, so they share a limited number of nodes."""
        parts, bound = list(self._units), self._bound(self._units)
        precision = self._search.settings.precision
        large = [k for k, part in enumerate(parts) if self._bound([part]) > bound * precision]
        if len(large) > 3 or (len(parts) > 1 and self._stepper.continuous):
            return parts
        for k in large:
            most = int(_MOST_NODES ** (1 / len(large))) + 1
            for side in self._borders[k]:
                profiler = Profiler(self._stepper, self._samples, side, 4.0**attempt)
                part = profiler.best(most, self._deadline)
                if part and self._bound([part]) < self._bound([parts[k]]) * (1 - precision):
                    parts[k] = part
        return parts
