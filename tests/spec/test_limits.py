"""Past a limit a spec is refused by that limit's name; below it, it is read."""

import pytest
from spec.samples import STATEMENT, edited, meaning, refusal

BODIES = {
    "long file": ("#" * 300_000, "256 kB"),
    "brackets": ("y = " + "(" * 100_000, "50,000 tokens"),
    "calls": ("y = " + "abs(" * 101 + "y" + ")" * 101, "nested more than 100"),
    "signs": ("y = " + "-" * 3000 + "y", "nested more than 100"),
    "branches": ("if y > 1 then " * 1000 + "skip" + " fi" * 1000, "nested more than 100"),
    "large exponent of ten": ("y = 1e999999999", "4,000 digits"),
    "small exponent of ten": ("y = 1e-999999999", "4,000 digits"),
    "long number": ("y = " + "9" * 200_000, "4,000 digits"),
    "tower": ("y = 9^9^9^9", "beyond 1,000"),
    "power of a power": ("y = ((9^1000)^1000)^1000", "4,000 digits"),
    "squaring a number": ("y = 3\n" + "y *= y\n" * 100, "4,000 digits"),
    "squaring a variable": ("y *= y\n" * 100, "degree above 1,000"),
    "requirements": ("".join(f"assert(1 / y > {k})\n" for k in range(999)), "500,000 operations"),
}
VALUES = {
    "exponent": ("1e999999999", "4,000 digits"),
    "integer": ("9" * 5000, "4,000 digits"),
    "hexadecimal": ("0x" + "f" * 3990, "4,000 digits"),
    "lists": ("[" * 10_000, "limit of 10"),
    "tables": ("{a = " * 10_000, "limit of 10"),
    "dotted key": ("1\n" + "a." * 50_000 + "a = 1", "limit of 10"),
    "entries": ("1\n" + "".join(f"c{k} = 1\n" for k in range(1000)), "1,000 entries"),
}
ALLOWED = {
    "calls": "y = " + "abs(" * 100 + "y" + ")" * 100,
    "branches": "if y > 1 then " * 99 + "y = 1" + " fi" * 99,
    "else if": "".join(f"if y == {k} then y = {k * k} else " for k in range(300)) + " fi" * 300,
    "ite": "y = " + "".join(f"ite(y == {k}, {k * k}, " for k in range(300)) + "0" + ")" * 300,
    "sum": "y = " + " + ".join(f"{k} * y" for k in range(500)),
    "sequence": "y = abs(y) - count\n" * 1100,
    "digits": "y = 1e-3999 + y^1000",
}


@pytest.mark.parametrize("case", BODIES)
def test_a_body_past_a_limit(case):
    body, limit = BODIES[case]
    error = refusal(edited(STATEMENT, body))
    assert limit in error.cause
    assert len(str(error)) < 500


@pytest.mark.parametrize("case", VALUES)
def test_a_value_past_a_limit(case):
    value, limit = VALUES[case]
    assert limit in refusal(edited("0.1", value)).cause


@pytest.mark.parametrize("case", ALLOWED)
def test_a_large_body_within_the_limits(case):
    problem, *_ = meaning(edited(STATEMENT, ALLOWED[case]))
    assert problem.step.successor != meaning(edited(STATEMENT, "skip"))[0].step.successor
