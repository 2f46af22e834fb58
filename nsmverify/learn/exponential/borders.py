"""The target as a union of polyhedra, each of which gets a unit of its own."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsmverify.learn.search import GaveUp
from nsmverify.model.box import Box, everywhere, narrow
from nsmverify.model.folding import common_grain
from nsmverify.model.numbers import ZERO, Q, ceil, floor, nearest_float
from nsmverify.model.problem import FAILED, ReachProblem
from nsmverify.model.terms import (
    FALSE,
    TRUE,
    Term,
    affine,
    and_,
    const,
    le,
    linear_parts,
    lt,
    substitute,
    variables,
)
from nsmverify.network.mesh import Floats
from nsmverify.proof.choices import lifted

_MOST_PIECES = 32


@dataclass(frozen=True)
class Facet:
    """The distance `form` · state + `offset`, which is at most 0 on its piece of the target.

    The form has whole coefficients. If `grain` is not 0, the distance is a multiple of it.
    """

    form: tuple[Q, ...]
    offset: Q
    grain: Q = ZERO

    @cached_property
    def normal(self) -> Floats:
        return np.array([nearest_float(f) for f in self.form])

    def distance(self, states: Floats) -> Floats:
        return states @ self.normal + nearest_float(self.offset)


Border = tuple[Facet, ...]


def _pieces(condition: Term) -> list[list[Term]]:
    """A disjunctive normal form."""
    if condition.op == "truth":
        return [[]] if condition is TRUE else []
    if condition.op == "eq":
        return [[le(condition.args[0], 0), le(0, condition.args[0])]]
    if condition.op == "not" and condition.args[0].op == "eq":
        (t,) = condition.args[0].args
        return [[lt(t, 0)], [lt(0, t)]]
    if condition.op not in ("and", "or"):
        return [[condition]]
    found: list[list[Term]] = [[]] if condition.op == "and" else []
    for options in map(_pieces, condition.args):
        found = (
            [a + b for a in found for b in options] if condition.op == "and" else found + options
        )
        if len(found) > _MOST_PIECES:
            raise GaveUp("the target has too many parts")
    return found


def _is_flat(atom: Term, problem: ReachProblem) -> bool:
    return atom.op in ("le", "lt") and set(linear_parts(atom.args[0])[2]) <= set(problem.inputs)


def _on_successor(atom: Term, problem: ReachProblem) -> Term:
    """A comparison that an assert makes after a draw, as one of the state in which the step ends."""
    if atom.op not in ("le", "lt") or set(variables(atom)) <= set(problem.variables):
        return atom
    _, factors, args = linear_parts(atom.args[0])
    form = affine(
        ZERO, (pair for pair in zip(factors, args, strict=True) if pair[1] in problem.inputs)
    )
    rest = atom.args[0] - problem.at(form, problem.step.successor)
    return (le if atom.op == "le" else lt)(form + rest, 0) if rest.op == "const" else atom


def target_pieces(problem: ReachProblem) -> tuple[list[list[Term]], list[list[Term]]]:
    """The linear comparisons of each part of the target, and of each way for an assert to fail."""
    target, failure = problem.target, FALSE
    if FAILED in problem.variables:
        conditions = [target, le(1, problem.step.successor[-1])]
        target, failure = substitute(conditions, {FAILED: const(0)})

    def flat(condition: Term) -> list[list[Term]]:
        pieces = _pieces(lifted(condition, ("le", "lt", "eq")))
        moved = ([_on_successor(atom, problem) for atom in piece] for piece in pieces)
        return [[atom for atom in piece if _is_flat(atom, problem)] for piece in moved]

    found = flat(target), flat(failure)
    if not all(found[0] + found[1]):
        raise GaveUp("part of the target has no straight border")
    return found


def facet(atom: Term, problem: ReachProblem, lattice: Box | None = None) -> Facet:
    """On a lattice, the border moves to the first points at which the comparison holds."""
    offset, factors, args = linear_parts(atom.args[0])
    given = dict(zip(args, factors, strict=True))
    spans = [(f, lattice[v]) for v, f in given.items()] if lattice else []
    grain = ZERO
    if all(span.grain or span.size == 1 for _, span in spans):
        grain = common_grain(*(f * span.grain for f, span in spans if span.size > 1))
    if grain:
        known = sum((f * span.any for f, span in spans), ZERO)
        steps = -(known + offset) / grain
        offset = -known - grain * (ceil(steps) - 1 if atom.op == "lt" else floor(steps))
    whole = (*factors, grain, offset) if grain else factors
    scale = math.lcm(*(x.denominator for x in whole))
    form = tuple(given.get(v, ZERO) * scale for v in problem.variables)
    return Facet(form, offset * scale, grain * scale)


def borders(problem: ReachProblem, reached: Box, lattice: Box | None) -> list[Border]:
    """Those parts of the target that meet the box `reached`, each by its tightest facets."""
    targets, failures = target_pieces(problem)
    anywhere = everywhere(problem.variables)
    pieces = [piece for piece in targets if narrow(and_(*piece), reached) is not None]
    pieces += [piece for piece in failures if narrow(and_(*piece), anywhere) is not None]
    found = []
    for piece in pieces:
        facets = sorted((facet(atom, problem, lattice) for atom in piece), key=lambda f: f.offset)
        found.append(tuple({f.form: f for f in facets}.values()))
    return list(dict.fromkeys(found))
