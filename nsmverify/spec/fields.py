"""TOML entries read as the kind of value that their key calls for."""

import re
from collections.abc import Collection
from fractions import Fraction

from nsmverify.errors import InputError
from nsmverify.spec.document import Entry
from nsmverify.spec.lexer import NUMBER, exact_number
from nsmverify.spec.limits import TOO_LARGE, TOO_MANY_DIGITS
from nsmverify.spec.source import comma_advice, quote, unknown

_RATIO = re.compile(rf"([-+]?)({NUMBER})(?:\s*/\s*({NUMBER}))?")


def must_be(entry: Entry, kind: str) -> InputError:
    return entry.place.error(f"{quote(entry.key)} must be {kind}")


def table(entry: Entry | None) -> dict[str, Entry]:
    """The entries of a table. One that is absent is empty."""
    if entry is None:
        return {}
    if not isinstance(entry.value, dict):
        raise must_be(entry, f"a table, such as [{entry.key}] with its entries on the lines below")
    return entry.value


def fields(entry: Entry | None, keys: Collection[str]) -> dict[str, Entry]:
    """The entries of a table that has fixed keys, which may be written in any case."""
    found: dict[str, Entry] = {}
    for key, item in table(entry).items():
        if key.lower() not in keys:
            raise item.key_place.error(unknown("key", key, keys))
        if found.setdefault(key.lower(), item) is not item:
            raise item.key_place.error(f"the key {quote(key.lower())} is given twice")
    return found


def text(entry: Entry) -> str:
    if not (isinstance(entry.value, str) and entry.quoted):
        raise must_be(entry, "text in quotes")
    return entry.value


def choice(entry: Entry, kind: str, choices: Collection[str]) -> str:
    word = text(entry).strip()
    if word.lower() not in choices:
        raise entry.place.error(unknown(kind, word, choices))
    return word.lower()


def flag(entry: Entry) -> bool:
    word = str(entry.value).strip().lower() if isinstance(entry.value, str | bool) else ""
    if word not in ("true", "false"):
        raise must_be(entry, "true or false")
    return word == "true"


def number(entry: Entry) -> Fraction:
    """A number, in quotes or not; in quotes it may be a ratio such as "1/3"."""
    value = entry.value
    if isinstance(value, int) and not isinstance(value, bool):
        if abs(value) >= TOO_LARGE:
            raise entry.place.error(TOO_MANY_DIGITS)
        return Fraction(value)
    match = _RATIO.fullmatch(value.strip()) if isinstance(value, str) else None
    if match is None:
        raise must_be(entry, "a finite number" + comma_advice(entry.place))
    above, below = (exact_number(part or "1", entry.place) for part in match.groups()[1:])
    if not below:
        raise entry.place.error("division by zero")
    return -above / below if match[1] == "-" else above / below


def whole_number(entry: Entry, least: int) -> int:
    value = number(entry)
    if value.denominator != 1 or not least <= value < 2**63:
        raise must_be(entry, f"a whole number, at least {least} and below 2^63")
    return int(value)
