"""Z3 as a backend, through its Python package."""

import re
from collections.abc import Sequence
from fractions import Fraction

import z3

from nsmverify.proof.backend import Answer

_NONLINEAR = re.compile(r"\(set-logic\s+(QF_N[IR]+A)\s*\)")
_LONGEST_MILLISECONDS = 2**31 - 1
_ALGEBRAIC_DIGITS = 30


class Z3:
    def version(self) -> str:
        return str(z3.get_version_string())

    def solve(self, script: str, names: Sequence[str], seconds: float) -> Answer:
        """Each script gets a new context, so no earlier one can affect its answer or its model.

        `from_string` raises if any command is in error, before anything is decided. Z3's command
        interpreter would instead skip that command and go on.
        """
        context = z3.Context()
        nonlinear = _NONLINEAR.search(script)
        # Building a logic's tactic costs more than most linear queries take to solve.
        solver = z3.SolverFor(nonlinear[1], context) if nonlinear else z3.SimpleSolver(context)
        solver.set("timeout", int(min(seconds * 1000 + 1, _LONGEST_MILLISECONDS)), "ctrl_c", False)
        try:
            solver.from_string(script)
            result = solver.check()
        except z3.Z3Exception as error:
            cause = error.value
            text = cause.decode(errors="replace") if isinstance(cause, bytes) else str(cause)
            return Answer("unknown", reason=text.strip())
        if result == z3.unsat:
            return Answer("unsat")
        if result == z3.sat:
            return Answer("sat", _values(solver.model(), set(names)))
        return Answer("unknown", reason=solver.reason_unknown())


def _values(model: z3.ModelRef, names: set[str]) -> dict[str, Fraction]:
    values = {}
    for constant in model.decls():
        if (name := constant.name()) not in names:
            continue
        value = model[constant]
        if z3.is_algebraic_value(value):
            value = value.approx(_ALGEBRAIC_DIGITS)
        if z3.is_int_value(value) or z3.is_rational_value(value):
            values[name] = Fraction(value.as_string())
    return values
