"""Coordinates in which the step's kinks and curves run along axes, so that few cuts part them."""

from collections.abc import Iterator, Sequence

from nsmverify.terms.box import Box, Span
from nsmverify.terms.folding import Folder
from nsmverify.terms.numbers import ZERO, nearest_float
from nsmverify.terms.terms import Term, linear_parts, substitute, subterms, variables


class Axes:
    """Each change lets a real variable stand for an affine form in which it occurs, which is a
    bijection. `box` holds the image of the given box, and `old` gives the way back."""

    def __init__(self, terms: Sequence[Term], box: Box, first: Sequence[Term] = ()) -> None:
        """The `first` forms get an axis before those that the terms bend along."""
        self.old = {v: v for v in box}
        self.box = dict(box)
        forms = dict.fromkeys(
            arg
            for t in subterms(*terms)
            for arg in (t.args if t.op != "sum" else ())
            if arg.op in ("var", "sum") and all(v in box for v in linear_parts(arg)[2])
        )
        free = {v for v, span in box.items() if v.sort == "real" and not span.grain}
        for form in (*first, *sorted(forms, key=lambda form: len(form.args))):
            _, factors, args = linear_parts(self.forward(form))
            parts = [(v, f) for v, f in zip(args, factors, strict=True) if v in free]
            if not parts:
                continue
            pivot, factor = max(parts, key=lambda p: abs(p[1]) * _width(self.box[p[0]]))
            free.remove(pivot)
            if len(args) > 1:
                inverse = {pivot: pivot + (pivot - self.forward(form)) / factor}
                images = substitute(list(self.old.values()), inverse)
                self.old = dict(zip(self.old, images, strict=True))
                self.box[pivot] = Span(*Folder(box).range(form), ZERO)

    def forward(self, t: Term) -> Term:
        return substitute([t], self.old)[0]


def _width(span: Span) -> float:
    return float(span.high - span.low)


def kinks(terms: Sequence[Term]) -> Iterator[tuple[Term, float]]:
    """Guesses at where the terms bend along a real axis: the limits to which it is clipped."""
    for t in subterms(*terms):
        if t.op in ("max", "min", "abs") and len(read := variables(t)) == 1:
            limit = t.args[-1].data if t.args[-1].op == "const" else ZERO
            yield from [(read[0], nearest_float(limit))] * (read[0].sort == "real")
