"""The post-expectation in closed form, from moments and moment generating functions.

It exists where the integrand is a sum of products of powers and exponentials of the noise. Where
the frame or a kink spoils that, the bare network stands in for W, and a side claim has the solver
show that it is no smaller. Nothing is truncated, so this also serves unbounded cells.
"""

from dataclasses import dataclass

from nsmverify.model.box import Box
from nsmverify.model.folding import Folder
from nsmverify.model.numbers import ZERO, Q
from nsmverify.model.paths import Expansion, Path, noise_box
from nsmverify.model.problem import Draw
from nsmverify.model.terms import (
    TRUE,
    Term,
    affine,
    and_,
    const,
    fold,
    function,
    linear_parts,
    lt,
    not_,
    total,
    variables,
)
from nsmverify.proof.prover import Case

_Key = tuple[tuple[int, Q], ...]
"""For each noise symbol ξ, the pair (k, r) of the factor ξ^k · exp(r · ξ)."""
_Series = dict[_Key, Term]
_MOST_PRODUCTS = 2_000


def _product(a: _Series, b: _Series) -> _Series | None:
    if len(a) * len(b) > _MOST_PRODUCTS:
        return None
    parts: dict[_Key, list[Term]] = {}
    for first, x in a.items():
        for second, y in b.items():
            key = tuple((j + k, r + s) for (j, r), (k, s) in zip(first, second, strict=True))
            parts.setdefault(key, []).append(x * y)
    return {key: total(terms) for key, terms in parts.items()}


def _series(integrand: Term, symbols: list[Term]) -> _Series | None:
    """The integrand as a sum of such factors, with coefficients free of noise."""
    one: _Key = ((0, ZERO),) * len(symbols)

    def visit(t: Term, args: list[_Series | None]) -> _Series | None:
        known = [arg for arg in args if arg is not None]
        if t in symbols:
            return {tuple((int(s is t), ZERO) for s in symbols): const(1)}
        if len(known) < len(args):
            return None
        if all(arg.get(one) is given for arg, given in zip(known, t.args, strict=True)):
            return {one: t}
        if t.op == "sum":
            parts: dict[_Key, list[tuple[Q, Term]]] = {one: []}
            for factor, arg in zip(t.data[1], known, strict=True):
                for key, coefficient in arg.items():
                    parts.setdefault(key, []).append((factor, coefficient))
            return {k: affine(t.data[0] if k == one else ZERO, p) for k, p in parts.items()}
        if t.op in ("mul", "pow"):
            result: _Series | None = {one: const(1)}
            for factor_series in known * (t.data or 1):
                result = result and _product(result, factor_series)
            return result
        if t.op == "exp":
            constant, factors, summands = linear_parts(t.args[0])
            rates = dict(zip(summands, factors, strict=True))
            key = tuple((0, rates.pop(symbol, ZERO)) for symbol in symbols)
            rest = affine(constant, ((factor, summand) for summand, factor in rates.items()))
            return None if set(variables(rest)) & set(symbols) else {key: function("exp", rest)}
        return None

    return fold([integrand], visit)[0]


def integrate(integrand: Term, noise: tuple[Draw, ...]) -> tuple[Term, Term] | None:
    """The expectation over independent noise and the condition that it is finite, if it is known.

    Continuous noise is standard, so it is independent of everything. A discrete draw is so only
    if it is always made and its parameters read no other noise.
    """
    symbols = [draw.symbol for draw in noise]
    for draw in noise:
        entangled = set(variables(*draw.parameters)) & set(symbols) or draw.when is not TRUE
        if draw.symbol.sort == "int" and entangled:
            return None
    series = _series(integrand, symbols)
    if series is None:
        return None
    parts, finite = [], []
    for key, value in series.items():
        factor = const(1)
        for draw, (order, rate) in zip(noise, key, strict=True):
            if order:
                moment = None if rate else draw.distribution.moment(order, draw.parameters)
                if moment is None:
                    return None
                factor *= moment
            elif rate:
                generated = draw.distribution.mgf(rate, draw.parameters)
                if generated is None:
                    return None
                factor *= generated[0]
                finite.append(generated[1])
        parts.append(factor * value)
    return total(parts), and_(*finite)


@dataclass(frozen=True)
class ClosedForm:
    """An upper bound on E[W(next)] over a cell, provided that the side claims hold."""

    expectation: Term
    side_claims: tuple[Case, ...]


def closed_form(
    expansion: Expansion, box: Box, region: Term, worth: Term, certificate: Term
) -> ClosedForm | None:
    """`expansion` must keep its infinite draws."""
    parts, claims = [], []
    for path in expansion.on(box).paths:
        found = _on_path(expansion, path, box, region, (worth, certificate))
        if found is None:
            return None
        parts.append(found.expectation)
        claims += found.side_claims
    return ClosedForm(total(parts), tuple(claims))


def _on_path(
    expansion: Expansion, path: Path, box: Box, region: Term, options: tuple[Term, Term]
) -> ClosedForm | None:
    assert path.successor is not None
    wide = {**box, **noise_box(path.noise)}
    folder = Folder(wide)
    probability = folder(path.probability)
    worth = folder(expansion.problem.at(options[0], path.successor))
    for option in options:
        value = folder(expansion.problem.at(option, path.successor))
        integral = integrate(probability * value, path.noise)
        if integral is None:
            continue
        claims = []
        if integral[1] is not TRUE:
            claims.append(Case(box, and_(region, not_(Folder(box)(integral[1])))))
        if value is not worth:
            claims.append(Case(wide, and_(region, lt(0, probability), lt(value, worth))))
        return ClosedForm(integral[0], tuple(claims))
    return None
