"""Replace what a solver cannot read by fresh variables, with facts that the true values satisfy.

If the abstract formula is unsatisfiable then so is the original, since any point of the original
extends to the fresh variables by their true values. The converse fails, so a model is only a hint.
"""

from collections.abc import Mapping, Sequence

from nsmverify.model import transcendental
from nsmverify.model.box import Box, point_box
from nsmverify.model.folding import Folder
from nsmverify.model.numbers import INF, ZERO, Q
from nsmverify.model.terms import (
    FUNCTIONS,
    Term,
    affine,
    and_,
    fold,
    implies,
    le,
    linear_parts,
    lt,
    or_,
    rebuild,
    subterms,
    var,
)

_HIGHEST_POWER = 8
_WIDEST_LINK = 5_000


def _between(low: Q | float, t: Term, high: Q | float) -> list[Term]:
    return ([le(Q(low), t)] if low > -INF else []) + ([le(t, Q(high))] if high < INF else [])


def _slope(t: Term) -> Term:
    """The term without its constant."""
    _, factors, args = linear_parts(t)
    return affine(ZERO, zip(factors, args, strict=True))


class _Abstraction:
    def __init__(self, formula: Term, box: Box, anchors: Sequence[Mapping[Term, Q]]) -> None:
        self._folder = Folder(box)
        self._anchors = [Folder(point_box(anchor)) for anchor in anchors]
        self._borders = [t.args[0] for t in subterms(formula) if t.op in ("le", "lt", "eq")]
        self._closed: set[Term] = set()
        self._exponentials: dict[Term, tuple[Q, Term]] = {}
        self._count = 0
        self.facts: list[Term] = []

    def _fresh(self, t: Term) -> Term:
        self._count += 1
        name = var(f"#f{self._count}", t.sort)
        low, high = self._folder.range(t)
        self.facts += _between(low, name, high)
        return name

    def visit(self, t: Term, args: list[Term]) -> Term:
        if t.op != "var" and all(arg in self._closed for arg in t.args):
            self._closed.add(t)
            if t.args and t.sort != "bool" and t.op != "sum":
                return self._fresh(t)
        elif t.op == "mesh":
            hats: Term = t.data.as_hats(args)
            return hats
        elif t.op == "mul" and not self._closed.isdisjoint(t.args):
            return self._scaled(t, args)
        elif t.op == "exp":
            return self._exponential(t, args[0])
        elif t.op in FUNCTIONS:
            return self._function(t, args[0])
        elif t.op == "pow" and t.data > _HIGHEST_POWER:
            return self._fresh(t)
        return rebuild(t, args)

    def _scaled(self, t: Term, args: list[Term]) -> Term:
        """c · x, for an irrational constant c in [low, high], lies between low · x and high · x."""
        position = 0 if t.args[0] in self._closed else 1
        low, high = self._folder.range(t.args[position])
        name, x = self._fresh(t), args[1 - position]
        if low > -INF and high < INF:
            a, b = x * Q(low), x * Q(high)
            self.facts.append(or_(and_(le(a, name), le(name, b)), and_(le(b, name), le(name, a))))
        return name

    def _function(self, t: Term, x: Term) -> Term:
        name = self._fresh(t)
        if t.op == "sqrt":
            self.facts += [implies(lt(0, x), lt(0, name)), implies(le(x, 0), le(name, 0))]
        elif t.op == "log":
            below_one = and_(lt(0, x), lt(x, 1))
            self.facts += [implies(lt(1, x), lt(0, name)), implies(below_one, lt(name, 0))]
        elif t.op == "tanh":
            self.facts += [lt(-1, name), lt(name, 1)]
        if t.op in ("sqrt", "tanh", "log"):
            for at in self._places(t.args[0]):
                if at > 0 or t.op != "log":
                    self._monotone(t.op, name, x, at)
        return name

    def _places(self, x: Term) -> set[Q]:
        """Values of x that matter: at each anchor, and on each border that is parallel to it."""
        found = {folder.range(folder(x))[0] for folder in self._anchors}
        constant, factors, args = linear_parts(x)
        for border in self._borders:
            shift, others, same = linear_parts(border)
            ratio = factors[0] / others[0] if args and tuple(same) == tuple(args) else ZERO
            if ratio and all(f == ratio * o for f, o in zip(factors, others, strict=True)):
                found.add(constant - ratio * shift)
        return {Q(at) for at in found if abs(at) < INF}

    def _monotone(self, function: str, name: Term, x: Term, at: Q) -> None:
        low, high = transcendental.at(function, at)
        below = and_(lt(0, x), le(x, at)) if function == "log" else le(x, at)
        self.facts.append(implies(le(at, x), and_(*_between(low, name, INF))))
        self.facts.append(implies(below, and_(*_between(-INF, name, high))))

    def _exponential(self, t: Term, x: Term) -> Term:
        """exp is positive, rising and above its tangents, and exp(x + c) is exp(c) · exp(x)."""
        name = self._fresh(t)
        self.facts.append(lt(0, name))
        for at in sorted({ZERO, *self._places(t.args[0])}):
            self._monotone("exp", name, x, at)
            self.facts.append(le((x - at + 1) * Q(transcendental.at("exp", at)[0]), name))
        shift = linear_parts(t.args[0])[0]
        first_shift, first = self._exponentials.setdefault(_slope(t.args[0]), (shift, name))
        if first is not name and abs(shift - first_shift) < _WIDEST_LINK:
            low, high = transcendental.at("exp", shift - first_shift)
            self.facts += [le(first * Q(low), name), le(name, first * Q(high))]
        return name


def abstract(formula: Term, box: Box, anchors: Sequence[Mapping[Term, Q]] = ()) -> Term:
    """A polynomial formula that is satisfiable on the box if `formula` is.

    The facts are made tight at the `anchors`, which are points where earlier ones were too loose.
    """
    if not any(t.op in (*FUNCTIONS, "mesh", "pow") for t in subterms(formula)):
        return formula
    abstraction = _Abstraction(formula, box, anchors)
    return and_(*fold([formula], abstraction.visit), *abstraction.facts)
