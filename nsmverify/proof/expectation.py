"""Chooses how E[W(next)] ≤ W is proved. Each way is sound alone, so the choice is not trusted."""

from itertools import chain

from nsmverify.errors import Undecided
from nsmverify.model.box import Box
from nsmverify.model.distributions import Discrete, TooManyOutcomes
from nsmverify.model.paths import Expansion
from nsmverify.model.terms import Term, and_, lt
from nsmverify.proof import rules
from nsmverify.proof.cells import Inequality, NonIncreasing, in_cells, in_one_piece
from nsmverify.proof.closed_form import closed_form
from nsmverify.proof.prover import Prover
from nsmverify.proof.verdict import Counterexample


class Expectation:
    def __init__(
        self,
        prover: Prover,
        exact: NonIncreasing,
        expansion: Expansion,
        certificate: Term,
        worth: Term,
    ) -> None:
        self._prover = prover
        self._exact = exact
        self._problem = expansion.problem
        self._certificate = certificate
        self._worth = worth
        self.enclosures = False

    def violations(self, domain: Box, most: int) -> list[Counterexample] | None:
        """Up to `most` states where the condition is not shown; None leaves it to exact sums."""
        kinds = [draw.distribution for draw in self._problem.step.draws]
        if all(isinstance(kind, Discrete) and kind.finite for kind in kinds):
            return None
        found = self._in_closed_form(domain, most)
        if found == []:
            return found
        if all(isinstance(kind, Discrete) for kind in kinds):
            return None
        if found is None:
            raise Undecided("the post-expectation has no closed form")
        return found

    def _in_closed_form(self, domain: Box, most: int) -> list[Counterexample] | None:
        exact, problem = self._exact, self._problem
        region = exact.region
        if exact.ceiling is not None:
            region = and_(region, lt(self._certificate, exact.ceiling))
        try:
            expansion = Expansion(problem, keep_infinite=True)
            form = closed_form(expansion, domain, region, self._worth, self._certificate)
        except TooManyOutcomes:
            return None
        if form is None:
            return None
        inequality = Inequality(problem, region, form.expectation, exact.right)
        whole = self._prover.whole
        claims = [in_one_piece(inequality, domain)] if whole else in_cells(inequality, domain)
        points = self._prover.find(rules.NON_INCREASING, chain(form.side_claims, claims), most)
        return [
            Counterexample(rules.NON_INCREASING, tuple(point[v] for v in problem.variables))
            for point in points
        ]
