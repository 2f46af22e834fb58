"""Reading what an SMT-LIB solver prints."""

import re
from fractions import Fraction
from typing import TypeAlias

Expression: TypeAlias = "str | list[Expression]"

_TOKEN = re.compile(r'[()]|"(?:[^"]|"")*"|\|[^|]*\||;.*|[^\s()]+')
_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def expressions(text: str) -> list[Expression]:
    """The s-expressions in the text, as far as its brackets match."""
    stack: list[list[Expression]] = [[]]
    for token in _TOKEN.findall(text):
        if token == "(":
            stack.append([])
        elif token == ")":
            if len(stack) == 1:
                break
            finished = stack.pop()
            stack[-1].append(finished)
        elif not token.startswith(";"):
            stack[-1].append(token)
    return stack[0]


def model(text: str) -> dict[str, Fraction]:
    """The rational values in a reply to `get-value`."""
    values = {}
    for reply in expressions(text):
        for pair in reply if isinstance(reply, list) else []:
            match pair:
                case [str(name), term] if (value := _number(term)) is not None:
                    values[name.strip("|")] = value
    return values


def _number(term: Expression) -> Fraction | None:
    match term:
        case str() if _DECIMAL.fullmatch(digits := term.removesuffix("?")):
            return Fraction(digits)
        case ["-", operand] if (value := _number(operand)) is not None:
            return -value
        case ["/", above, below] if (top := _number(above)) is not None:
            return top / bottom if (bottom := _number(below)) else None
    return None
