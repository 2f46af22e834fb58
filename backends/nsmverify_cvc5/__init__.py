"""cvc5 as a backend, through its Python package."""

import math
from collections.abc import Sequence
from fractions import Fraction

import cvc5

from nsmverify.proof.backend import Answer

_LONGEST_MILLISECONDS = 2**31 - 1
_HALVINGS = 100


class Cvc5:
    def version(self) -> str:
        version = cvc5.Solver(cvc5.TermManager()).getVersion()
        return version.decode() if isinstance(version, bytes) else str(version)

    def solve(self, script: str, names: Sequence[str], seconds: float) -> Answer:
        """Each script gets a new solver, so no earlier one can affect its answer or its model.

        A command that succeeds prints nothing, so any output ends the run before `check-sat`.
        """
        terms = cvc5.TermManager()
        solver = cvc5.Solver(terms)
        solver.setOption("incremental", "false")
        solver.setOption("produce-models", "true")
        solver.setOption("nl-cov", "true")  # unless asked, cvc5 drops it once a logic has integers
        solver.setOption("tlimit-per", str(int(min(seconds * 1000 + 1, _LONGEST_MILLISECONDS))))
        parser = cvc5.InputParser(solver)
        parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, script, "query")
        symbols = parser.getSymbolManager()
        try:
            while not (command := parser.nextCommand()).isNull():
                if command.getCommandName() == "check-sat":
                    break
                if output := command.invoke(solver, symbols).strip():
                    return Answer("unknown", reason=output)
            result = solver.checkSat()
        except RuntimeError as error:
            return Answer("unknown", reason=str(error).strip())
        if result.isUnsat():
            return Answer("unsat")
        if not result.isSat():
            return Answer("unknown", reason=result.getUnknownExplanation().name.lower())
        wanted = set(names)
        values = {
            constant.getSymbol(): _number(solver.getValue(constant), terms)
            for constant in symbols.getDeclaredTerms()
            if constant.getSymbol() in wanted
        }
        return Answer("sat", {name: value for name, value in values.items() if value is not None})


def _number(value: cvc5.Term, terms: cvc5.TermManager) -> Fraction | None:
    if value.isRealValue():
        return Fraction(value.getRealValue())
    if not value.isRealAlgebraicNumber():
        return None
    # cvc5 gives a polynomial and an interval, often a wide one, that holds just one of its roots.
    polynomial = value.getRealAlgebraicNumberDefiningPolynomial(terms.mkVar(terms.getRealSort()))
    low = Fraction(value.getRealAlgebraicNumberLowerBound().getRealValue())
    high = Fraction(value.getRealAlgebraicNumberUpperBound().getRealValue())
    rising = _evaluate(polynomial, high) > 0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (
            (low, middle) if (_evaluate(polynomial, middle) > 0) == rising else (middle, high)
        )
    return high


def _evaluate(polynomial: cvc5.Term, point: Fraction) -> Fraction:
    if polynomial.isRealValue():
        return Fraction(polynomial.getRealValue())
    if polynomial.getKind() == cvc5.Kind.VARIABLE:
        return point
    parts = [_evaluate(part, point) for part in polynomial]
    if polynomial.getKind() == cvc5.Kind.ADD:
        return sum(parts, Fraction(0))
    return math.prod(parts, start=Fraction(1))
