"""The expectation of a unit after a step, as the same kind of unit with another argument.

No path is listed: a unit is integrated over the draws that it reads, and over independent groups
of them one at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

from nsmverify.model.distributions import Discrete, Gaussian, TooManyOutcomes
from nsmverify.model.problem import Draw, ReachProblem
from nsmverify.proof.methods.units.integrals import Integrals, rounded
from nsmverify.proof.methods.units.quadratic import (
    Quadratic,
    expanded,
    is_affine,
    linear,
)
from nsmverify.proof.methods.units.sums import Unit, Unsupported
from nsmverify.terms.box import Box
from nsmverify.terms.branches import assuming
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import ZERO, Q
from nsmverify.terms.terms import (
    TRUE,
    Term,
    affine,
    const,
    function,
    ite,
    minimum,
    substitute,
    summands,
    total,
    variables,
)

_MOST_CASES = 20_000
"""Of outcomes and branches, for one unit."""
_NOT_ADDITIVE = "a unit reads a draw in a way that has no closed form"


class Post:
    """What it gives holds in the states of the box in which the step has a meaning."""

    def __init__(self, problem: ReachProblem, box: Box) -> None:
        self._problem = problem
        self._folder = Folder(box)
        self._draws = {draw.symbol: draw for draw in problem.step.draws}
        self._drawn = cache(lambda t: frozenset(variables(t)) & self._draws.keys())
        self._cases: Iterator[int] = iter(())
        self.integrals = Integrals(problem)
        self._rounded = partial(rounded, self._folder)

    def __call__(self, unit: Unit) -> Quadratic:
        """A p with E[h(argument at the next state)] ≤ h(p)."""
        polynomial = expanded(unit.argument)
        if unit.kind == "exp" and not is_affine(polynomial):
            return self.integrals.above(polynomial)
        following = self._problem.at(unit.argument, self._problem.step.successor)
        if unit.kind == "erf":
            return expanded(self._tail(following))
        self._cases = iter(range(_MOST_CASES))
        try:
            parts = linear(self._log_mean(following, self._problem.step.draws))
        except TooManyOutcomes:
            raise Unsupported("a unit reads a draw with too many outcomes") from None
        numbers = {t: parts.pop(t) for t in list(parts) if not variables(t)}
        constant = self._rounded(affine(ZERO, ((f, t) for t, f in numbers.items())), upper=True)
        return expanded(affine(constant, ((f, t) for t, f in parts.items())))

    def _tail(self, argument: Term) -> Term:
        """E[erf(m + σZ)] is erf(m / √(1 + 2σ²)). Rounding the factor up loses only if m < 0."""
        variance, parts = ZERO, []
        for t, factor in linear(argument).items():
            if t in self._draws and isinstance(self._draws[t].distribution, Gaussian):
                variance += factor * factor
            elif self._drawn(t):
                raise Unsupported("a normal tail needs Gaussian noise that is added to the state")
            else:
                parts.append((factor, t))
        mean, exact = affine(ZERO, parts), function("sqrt", const(1 / (1 + 2 * variance)))
        scale = self._rounded(exact, upper=True)
        error = scale - self._rounded(exact, upper=False)
        return mean * scale - error * min(self._rounded(mean, upper=False), ZERO)

    def _log_mean(self, exponent: Term, draws: Sequence[Draw]) -> Term:
        """At least log E[exp(exponent)]. Summands that share no draw, even through the parameters
        of their draws, are independent, so their expectations multiply."""
        sources: dict[Term, set[Term]] = {}
        for draw in draws:
            parents = (s for t in (draw.when, *draw.parameters) for s in self._drawn(t))
            sources[draw.symbol] = {draw.symbol}.union(*(sources[s] for s in parents))
        certain, groups = [], list[tuple[set[Term], list[tuple[Q, Term]]]]()
        for t, factor in linear(exponent).items():
            read = set[Term]().union(*(sources[s] for s in self._drawn(t)))
            if not read:
                certain.append(t * factor)
                continue
            joined = [group for group in groups if group[0] & read]
            groups = [group for group in groups if not group[0] & read]
            parts = [(factor, t), *(part for _, others in joined for part in others)]
            groups.append((read.union(*(symbols for symbols, _ in joined)), parts))
        means = (
            self._group(affine(ZERO, parts), [draw for draw in draws if draw.symbol in read])
            for read, parts in groups
        )
        return total([*certain, *means])

    def _group(self, exponent: Term, draws: Sequence[Draw]) -> Term:
        """The first draw depends on no other. Where it is not made, any value of it will do."""
        if next(self._cases, None) is None:
            raise TooManyOutcomes
        first, later = draws[0], draws[1:]
        kind, symbol = first.distribution, first.symbol

        def given(value: int) -> Term:
            fixed = {symbol: const(value)}
            rest = []
            for draw in later:
                when, *parameters = substitute([draw.when, *draw.parameters], fixed)
                rest.append(replace(draw, when=when, parameters=tuple(parameters)))
            return self._log_mean(substitute([exponent], fixed)[0], rest)

        parts = summands(exponent)
        inside = [t for t in parts if t is not symbol and symbol in self._drawn(t)]
        if isinstance(kind, Discrete) and kind.finite:
            outcomes = kind.outcomes(first.parameters, self._folder.range)
            mean = function("log", total(p * function("exp", given(k or 0)) for k, p in outcomes))
        elif kinked := [t for t in parts if t.op in ("max", "min", "abs", "ite")]:
            return self._branches(exponent, kinked[0], parts[kinked[0]], draws)
        elif any(symbol in self._drawn(t) for d in later for t in (d.when, *d.parameters)):
            raise Unsupported(_NOT_ADDITIVE)
        else:
            rates = (self._cofactor(t, symbol) * parts[t] for t in inside)
            mean = self._log_mgf(first, total(rates) + parts.get(symbol, ZERO)) + given(0)
        return mean if first.when is TRUE else ite(first.when, mean, given(0))

    def _branches(self, exponent: Term, kink: Term, factor: Q, draws: Sequence[Draw]) -> Term:
        """exp(max(a, b)) ≤ exp(a) + exp(b), and E[min(A, B)] ≤ min(E[A], E[B])."""
        if kink.op == "ite" and not self._drawn(kink.args[0]):
            test = kink.args[0]
            yes, no = (assuming([exponent], test, value)[0] for value in (True, False))
            return ite(test, self._log_mean(yes, draws), self._log_mean(no, draws))
        options = kink.args[1:] if kink.op == "ite" else kink.args
        options += (-options[0],) if kink.op == "abs" else ()
        means = [self._log_mean(exponent + (t - kink) * factor, draws) for t in options]
        if kink.op != "ite" and (kink.op == "min") == (factor > 0):
            return minimum(*means)
        return function("log", total(function("exp", mean) for mean in means))

    def _cofactor(self, product: Term, symbol: Term) -> Term:
        others = [t for t in product.args if t is not symbol]
        if product.op != "mul" or len(others) != 1 or self._drawn(others[0]):
            raise Unsupported(_NOT_ADDITIVE)
        return others[0]

    def _log_mgf(self, draw: Draw, rate: Term) -> Term:
        if isinstance(draw.distribution, Gaussian) or rate is const(0):
            return rate * rate / 2
        known = draw.distribution.mgf(rate.data, draw.parameters) if rate.op == "const" else None
        if known is None or self._folder(known[1]) is not TRUE:
            raise Unsupported("a unit's expectation is not known to be finite")
        return function("log", known[0])
