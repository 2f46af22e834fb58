"""Whether a signer is listed in an OpenSSH `allowed_signers` file."""

import base64
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from math import inf
from pathlib import Path

from nsmverify.bundle.sshsig import NAMESPACE, PublicKey
from nsmverify.errors import InputError, Location, printable

_LARGEST_FILE = 2**24
_QUOTED = r'"(?:\\"|[^"])*+"'
_LINE = re.compile(
    r'(?P<principals>"[^"]+"|[^ \t"]+)[ \t]+'
    rf'(?:(?P<options>(?:{_QUOTED}|[^ \t"])++)[ \t]+)??'
    r"(?P<type>(?:ssh|ecdsa|sk)-[^ \t]+)[ \t]+(?P<key>[^ \t]+)(?:[ \t].*)?"
)
_OPTION = re.compile(rf'([^=,"]+)(?:=({_QUOTED}))?(?:,(?!$)|$)')
_TIME = re.compile(r"([0-9]{8}(?:[0-9]{4}(?:[0-9]{2})?)?)(Z|UTC)?", re.IGNORECASE)
_IMPLEMENTED = ("namespaces", "valid-after", "valid-before")


@dataclass(frozen=True)
class _Entry:
    principals: str
    blob: bytes
    namespaces: str
    valid_after: float
    valid_before: float


def trusted_as(allowed_signers: Path, signer: PublicKey) -> str | None:
    """The principals of the first line that lets this key sign bundles now, if there is one.

    Times are compared with the clock, since a date in a bundle would be the signer's own word.
    A line that is not understood is an error wherever it stands: no restriction is ever skipped.
    """
    now = int(time.time())
    for entry in _entries(allowed_signers):
        if (
            entry.blob == signer.blob
            and _admits(entry.namespaces)
            and entry.valid_after <= now <= entry.valid_before
            and any(name and not name.startswith("!") for name in entry.principals.split(","))
        ):
            return printable(entry.principals)
    return None


def _entries(path: Path) -> list[_Entry]:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{path} is too large for an allowed_signers file")
    entries = []
    for number, line in enumerate(data.decode("utf-8-sig", "replace").split("\n"), 1):
        line = line.strip(" \t\r")
        if line and not line.startswith("#"):
            try:
                entries.append(_entry(line))
            except ValueError as error:
                place = Location(str(path), number, text=printable(line))
                raise InputError(printable(str(error)), place) from None
    return entries


def _entry(line: str) -> _Entry:
    parts = _LINE.fullmatch(line)
    if parts is None:
        raise ValueError("expected NAME [OPTIONS] KEY-TYPE KEY, as in: alice ssh-ed25519 AAAA...")
    try:
        blob = base64.b64decode(parts["key"], validate=True)
    except ValueError:
        blob = b""
    if blob[4 : 4 + int.from_bytes(blob[:4])] != parts["type"].encode():
        raise ValueError(f"this is not a valid {parts['type']} key")
    options = _options(parts["options"] or "")
    after = _moment(options["valid-after"]) if "valid-after" in options else -inf
    before = _moment(options["valid-before"]) if "valid-before" in options else inf
    if before <= after:
        raise ValueError("valid-before must be later than valid-after")
    return _Entry(
        parts["principals"].strip('"'), blob, options.get("namespaces", "*"), after, before
    )


def _options(text: str) -> dict[str, str]:
    options, start = {}, 0
    while start < len(text):
        option = _OPTION.match(text, start)
        if option is None:
            raise ValueError('options are written NAME="VALUE", with commas between them')
        name, value, start = option[1].lower(), option[2], option.end()
        if name not in _IMPLEMENTED:
            raise ValueError(
                f"the option {name} is not implemented; nsmverify knows {', '.join(_IMPLEMENTED)}"
            )
        if value is None or name in options:
            raise ValueError(f"the option {name} needs exactly one value")
        options[name] = value[1:-1].replace('\\"', '"')
    return options


def _moment(text: str) -> float:
    if parts := _TIME.fullmatch(text):
        with suppress(ValueError, OverflowError):
            moment = datetime.strptime(parts[1].ljust(14, "0"), "%Y%m%d%H%M%S")
            return (moment.replace(tzinfo=UTC) if parts[2] else moment).timestamp()
    raise ValueError(f"{text!r} is not a time of the form YYYYMMDD[HHMM[SS]][Z]")


def _admits(patterns: str) -> bool:
    """OpenSSH's pattern lists: `*` and `?` are the only wildcards, and a match after `!` vetoes."""
    matching = [
        pattern
        for pattern in patterns.split(",")
        if fnmatchcase(NAMESPACE, pattern.removeprefix("!").replace("[", "[[]"))
    ]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)
