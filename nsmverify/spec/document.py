"""TOML with positions. tomli alone decides the values; a scan of the text only finds places."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import tomli

from nsmverify.spec.limits import (
    MAX_DIGITS,
    MAX_ENTRIES,
    MAX_TOKENS,
    MAX_TOML_NESTING,
    TOO_MANY_DIGITS,
)
from nsmverify.spec.source import CURLY_QUOTES, Fragment, Place, Source, comma_advice

_Path = tuple[str | int, ...]

# Closing quotes are optional so that the scan never backtracks, whatever the text.
_TOKEN = re.compile(
    r'''\#[^\n]*
      | """(?:[^"\\]|\\.|"(?!""))*"{0,5}
      | \'\'\'(?:[^']|'(?!''))*'{0,5}
      | "(?:[^"\\\n]|\\.)*"?
      | '[^'\n]*'?
      | [][{}=,.\n]
      | [^][{}=,.\s"'\#]+''',
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"(\\[ \t]*\n[ \t\n]*)|\\(?:x..|u....|U........|.)|.", re.DOTALL)


@dataclass(frozen=True)
class Entry:
    """A TOML value. Tables and lists hold entries; a float is kept as its text, so it is exact."""

    key: str
    value: "dict[str, Entry] | list[Entry] | str | int | bool | None"
    key_place: Place
    place: Place

    @property
    def quoted(self) -> bool:
        return self.place.source.text.startswith(("'", '"'), self.place.offset)

    def fragment(self) -> Fragment:
        """The text of a string or float, with the place of each character despite escapes."""
        text, (source, start) = str(self.value), self.place
        if not self.quoted:
            return Fragment(text, source, [start] * (len(text) + 1))
        mark = source.text[start]
        if source.text.startswith(mark * 3, start):
            start += 3 if source.text.startswith("\n", start + 3) else 2
        start += 1
        if mark == "'" or "\\" not in source.text[start : start + len(text) + 1]:
            return Fragment(text, source, range(start, start + len(text) + 1))
        characters = (m.start() for m in _ESCAPE.finditer(source.text, start) if not m[1])
        return Fragment(text, source, list(islice(characters, len(text) + 1)))


def _scan(source: Source) -> list[re.Match[str]]:
    """The tokens, once it is plain that tomli can read them in little time and stack."""
    tokens: list[re.Match[str]] = []
    depth = dots = 0
    for match in _TOKEN.finditer(source.text):
        token, place = match[0], Place(source, match.start())
        if token[0] == "#" or (token == "\n" and tokens and tokens[-1][0] == "\n"):
            continue
        tokens.append(match)
        depth = max(0, depth + (token in "[{") - (token in "]}"))
        dots = 0 if token in "=,\n" else dots + (token == ".")
        if depth > MAX_TOML_NESTING or dots > 10 * MAX_TOML_NESTING:
            raise place.error(f"tables and lists are nested past the limit of {MAX_TOML_NESTING}")
        if len(tokens) > MAX_TOKENS:
            raise place.error(f"the file has more than {MAX_TOKENS:,} tokens, which is the limit")
        if token.lstrip("+-")[:1].isdigit() and len(token) > MAX_DIGITS:
            raise place.error(TOO_MANY_DIGITS)
    return tokens


class _Places:
    """The offset of every key and value in the tokens of a valid TOML document."""

    def __init__(self, tokens: list[re.Match[str]]) -> None:
        self.keys: dict[_Path, int] = {}
        self.values: dict[_Path, int] = {}
        self._rest: Iterator[re.Match[str]] = iter(tokens)
        self._advance()
        table: _Path = ()
        while self._token:
            if self._token == "[":
                table = self._key(())
            elif self._token in "]\n":
                self._advance()
            else:
                self._value(self._key(table))

    def _advance(self) -> None:
        match = next(self._rest, None)
        self._token, self._offset = (match[0], match.start()) if match else ("", 0)

    def _key(self, path: _Path) -> _Path:
        while self._token not in ("=", "]", ""):
            if self._token not in "[.":
                path = (*path, *tomli.loads(f"{self._token} = 0"))
                self.keys.setdefault(path, self._offset)
            self._advance()
        self._advance()
        return path

    def _value(self, path: _Path) -> None:
        self.values[path] = self._offset
        opening = self._token
        if opening not in ("[", "{"):
            while self._token not in (",", "]", "}", "\n", ""):
                self._advance()
            return
        self._advance()
        index = 0
        while self._token not in ("]", "}", ""):
            if self._token in ",\n":
                self._advance()
            else:
                self._value((*path, index) if opening == "[" else self._key(path))
                index += 1
        self._advance()

    def entry(self, path: _Path, value: Any, parent: Place) -> Entry:
        key_place = Place(parent.source, self.keys.get(path, parent.offset))
        place = Place(parent.source, self.values.get(path, key_place.offset))
        if len(path) > MAX_TOML_NESTING:
            raise place.error(f"tables and lists are nested past the limit of {MAX_TOML_NESTING}")
        if isinstance(value, dict | list) and len(value) > MAX_ENTRIES:
            raise place.error(f"this has more than {MAX_ENTRIES:,} entries, which is the limit")
        if isinstance(value, dict):
            value = {key: self.entry((*path, key), item, place) for key, item in value.items()}
        elif isinstance(value, list):
            value = [self.entry((*path, k), item, place) for k, item in enumerate(value)]
        elif not isinstance(value, str | int):
            value = None
        key = next((part for part in reversed(path) if isinstance(part, str)), "")
        return Entry(key, value, key_place, place)


def _cause(message: str, place: Place) -> str:
    """What is wrong on a line that is not TOML."""
    line = place.location.text.strip()
    if line.startswith(("```", "~~~")):
        return "this is a Markdown fence, not TOML; remove the lines that fence the spec"
    if any(mark in line for mark in CURLY_QUOTES):
        return 'curly quotes are not TOML; write straight ones (")'
    cause = f"not valid TOML: {message[:1].lower()}{message[1:200]}"
    if "overwrite" in message or "twice" in message:
        return f"{cause}; each key and table can be given only once"
    if re.fullmatch(r"[^=]+=\s*[-+]?[0-9]+,[0-9].*", line):
        return cause + comma_advice(place)
    if re.match(r"[\w-]+\s*=\s*[^\s\"']", line):
        return f"{cause}; words and expressions go in double quotes, and numbers look like 0.5"
    if "Unterminated string" in message:
        return f"{cause}; the quote that opens here is never closed"
    if "Illegal character '\\n'" in message:
        return f'{cause}; close the quote, or put text of several lines in """'
    return cause


def read_document(source: Source) -> Entry:
    tokens = _scan(source)
    try:
        data = tomli.loads(source.text, parse_float=str)
    except tomli.TOMLDecodeError as error:
        unclosed = error.pos >= len(source.text) and tokens
        place = Place(source, tokens[-1].start() if unclosed else error.pos)
        raise place.error(_cause(error.msg, place)) from None
    return _Places(tokens).entry((), data, Place(source, 0))
