"""Upper bounds on a sum of exponentials and Gaussian tails over a box, in exact intervals.

Only the sign is wanted, so the sum is first divided by one of its exponentials. That makes the
leading summand constant, and lets one interval reach to infinity.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import cached_property

from nsmverify.model.box import Box, End, Span, point_box
from nsmverify.model.folding import Folder
from nsmverify.model.numbers import INF, ONE, ZERO, Q, floor
from nsmverify.model.terms import (
    Term,
    affine,
    const,
    fold,
    function,
    linear_parts,
    power,
    substitute,
    total,
    var,
    variables,
)
from nsmverify.model.transcendental import Interval
from nsmverify.proof.closed_form.partial import Tails, exp

_Monomial = tuple[Term, Term]
"""(u, m) stands for exp(u) · m, where m is a product of tails and so not negative."""
_Sum = dict[_Monomial, Term]

_WIDE = 2
"""Over more deviations than this, a tail is bounded better by an exponential than by Taylor."""


class _NotSmooth(Exception):
    pass


def _added(parts: Iterable[tuple[_Monomial, Term]]) -> _Sum:
    gathered: dict[_Monomial, list[Term]] = {}
    for monomial, coefficient in parts:
        gathered.setdefault(monomial, []).append(coefficient)
    return {key: t for key, terms in gathered.items() if (t := total(terms)) is not const(0)}


def _gather(root: Term, positive: Collection[Term]) -> _Sum:
    """The term by monomials. A constant coefficient is rounded up, so this is an upper bound."""
    one = const(0), const(1)

    def visit(t: Term, args: list[_Sum]) -> _Sum:
        if t in positive:
            return {(const(0), t): const(1)}
        if t.op == "exp" and variables(t):
            constant = linear_parts(t.args[0])[0]
            return {(t.args[0] - constant, const(1)): exp(const(constant))}
        if t.op == "sum":
            scaled = zip(t.data[1], args, strict=True)
            parts = ((key, x * factor) for factor, arg in scaled for key, x in arg.items())
            return _added([(one, const(t.data[0])), *parts])
        if t.op == "mul":
            a, b = args
            return _added(((u + v, m * n), a[u, m] * b[v, n]) for u, m in a for v, n in b)
        return {one: t}

    folder = Folder({})
    (found,) = fold([root], visit)
    highs = {key: INF if variables(t) else folder.range(t)[1] for key, t in found.items()}
    return {key: found[key] if high == INF else const(high) for key, high in highs.items()}


def _divided(summands: _Sum, exponent: Term) -> Term:
    return total(exp(u - exponent) * m * x for (u, m), x in summands.items())


def _derivative(root: Term, v: Term, tails: Tails) -> Term:
    def visit(t: Term, slopes: list[Term]) -> Term:
        if t in tails.meaning:
            return tails.slope(t) * _derivative(tails.meaning[t].argument, v, tails)
        if all(slope is const(0) for slope in slopes):
            return const(int(t is v))
        match t.op:
            case "sum":
                return affine(ZERO, zip(t.data[1], slopes, strict=True))
            case "mul":
                return slopes[0] * t.args[1] + t.args[0] * slopes[1]
            case "pow":
                return power(t.args[0], t.data - 1) * slopes[0] * t.data
            case "exp":
                return t * slopes[0]
            case "sin":
                return function("cos", t.args[0]) * slopes[0]
            case "cos":
                return -function("sin", t.args[0]) * slopes[0]
            case "tanh":
                return (1 - t * t) * slopes[0]
        raise _NotSmooth

    return fold([root], visit)[0]


class Ranges:
    """Intervals on a box, for terms that may hold tails."""

    def __init__(self, box: Box, tails: Tails) -> None:
        self._tails = tails
        self._box = dict(box)
        self._arguments = Folder(box)
        self._folder = Folder(box)

    def __call__(self, t: Term) -> Interval:
        missing = [v for v in variables(t) if v not in self._box]
        for name in missing:
            tail = self._tails.meaning[name]
            self._box[name] = tail.span(*self._arguments.range(tail.argument))
        if missing:
            self._folder = Folder(self._box)
        return self._folder.range(t)


def _magnitude(interval: Interval) -> End:
    return max(-interval[0], interval[1])


class Smooth:
    """A term without choices. The arguments of its tails need be free of them too."""

    def __init__(self, term: Term, tails: Tails) -> None:
        self._term = term
        self._tails = tails
        self._names = tails.within(term)
        self._arguments = tails.arguments(term)
        read = variables(term, *self._arguments)
        self.variables = [v for v in read if v not in tails.meaning]
        self._sums: dict[tuple[bool, ...], _Sum] = {}
        self._quotients: dict[tuple[tuple[bool, ...], Term], Term] = {}
        self._derivatives: dict[tuple[Term, Term], Term] = {}

    def sum(self, mirrored: tuple[bool, ...]) -> _Sum:
        if mirrored not in self._sums:
            names = (name for name, flip in zip(self._names, mirrored, strict=True) if flip)
            (term,) = substitute([self._term], {name: self._tails.mirrored(name) for name in names})
            self._sums[mirrored] = _gather(term, self._tails.meaning)
        return self._sums[mirrored]

    def quotient(self, mirrored: tuple[bool, ...], exponent: Term) -> Term:
        if (mirrored, exponent) not in self._quotients:
            self._quotients[mirrored, exponent] = _divided(self.sum(mirrored), exponent)
        return self._quotients[mirrored, exponent]

    def derivative(self, t: Term, v: Term) -> Term:
        if (t, v) not in self._derivatives:
            self._derivatives[t, v] = _derivative(t, v, self._tails)
        return self._derivatives[t, v]

    def on(self, box: Box) -> "OnCell":
        return OnCell(self, box, self._tails, self._arguments)


class OnCell:
    """The term on one box. Each tail is taken from the side on which it is small."""

    def __init__(self, smooth: Smooth, box: Box, tails: Tails, arguments: Sequence[Term]) -> None:
        self._smooth = smooth
        self._box = box
        self._tails = tails
        self.centre = {v: Q((s.clipped(s.middle, INF) or s).low) for v, s in box.items()}
        self._at_centre = Ranges(point_box(self.centre), tails)
        self._on_box = Ranges(box, tails)
        self._mirrored = tuple(self._at_centre(v)[0] > 0 for v in arguments)
        self._free = [v for v in smooth.variables if box[v].size > 1]
        self._sum = smooth.sum(self._mirrored)

    @cached_property
    def _exponent(self) -> Term:
        """That of the most negative summand at the centre."""
        values = {
            u: self._at_centre(exp(u) * x)[1] for (u, m), x in self._sum.items() if not variables(m)
        }
        return min(values, key=values.__getitem__, default=const(0))

    @cached_property
    def _quotient(self) -> Term:
        return self._smooth.quotient(self._mirrored, self._exponent)

    @property
    def positive_at_centre(self) -> bool:
        """Only a guide: the coefficients were rounded up."""
        return self._at_centre(self._quotient)[0] > 0

    def ceiling(self) -> End:
        """A number that is at most 0 only if the term is, everywhere on the box."""
        best = self._on_box(self._quotient)[1]
        if best > 0 and all(self._box[v].bounded for v in self._free):
            with suppress(_NotSmooth):
                best = min(best, self._taylor(self._quotient, 3 if len(self._free) < 2 else 2)[1])
        return best if best <= 0 else min(best, self._without_tails())

    def _taylor(self, t: Term, depth: int) -> Interval:
        """The mean value theorem, with the derivatives enclosed in the same way."""
        if not depth:
            return self._on_box(t)
        low, high = self._at_centre(t)
        for v in self._free:
            slope = _magnitude(self._taylor(self._smooth.derivative(t, v), depth - 1))
            span, centre = self._box[v], self.centre[v]
            change = slope * max(span.high - centre, centre - span.low)
            low, high = low - change, high + change
        return low, high

    def _without_tails(self) -> End:
        """Each tail is some fraction of its exponential ceiling."""
        names = variables(*(m for _, m in self._sum))
        ranges = [self._on_box(self._tails.meaning[name].argument) for name in names]
        if not any(high - low > _WIDE for low, high in ranges):
            return INF
        fractions = [var(f"#fraction{k}", "real") for k in range(len(names))]
        bounds = {
            name: fraction * self._tails.ceiling(name, Q(floor(-Q(min(high, ZERO)))))
            for name, fraction, (_, high) in zip(names, fractions, ranges, strict=True)
        }
        summands = _gather(substitute([self._quotient], bounds)[0], fractions)
        box = {**self._box, **dict.fromkeys(fractions, Span(ZERO, ONE))}
        return Ranges(box, self._tails)(_divided(summands, const(0)))[1]

    def widest(self, turn: int) -> Term | None:
        """The variable along which to cut: where the term varies most, or else each in turn."""

        def variation(v: Term) -> End:
            slope = _magnitude(self._on_box(self._smooth.derivative(self._quotient, v)))
            return slope * (self._box[v].high - self._box[v].low)

        if len(self._free) > 1 and all(self._box[v].bounded for v in self._free):
            with suppress(_NotSmooth):
                return max(self._free, key=variation)
        return self._free[turn % len(self._free)] if self._free else None
