"""From a file as people save it to plain text. Nothing ambiguous is guessed."""

import codecs
import re

from nsmverify.errors import InputError, Location
from nsmverify.spec.limits import MAX_BYTES
from nsmverify.spec.source import Fragment, Place, Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_SPACES = [0x0C, 0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000]
_INVISIBLE = [0xAD, *range(0x200B, 0x2010), 0x2060, 0xFEFF]
_PLAIN = {**dict.fromkeys(_SPACES, " "), **dict.fromkeys(_INVISIBLE, ""), ord("−"): "-"}


def _tidy(text: str) -> str:
    """Each character is replaced by what it looks like, so the spec means what its author sees."""
    return _LINE_END.sub("\n", text).translate(_PLAIN)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # A spec starts with an ASCII character, so a zero byte beside it can only be UTF-16.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")


def decode(data: bytes, name: str) -> Source:
    if len(data) > MAX_BYTES:
        cause = f"the file is larger than {MAX_BYTES // 1024} kB, which is the limit for a spec"
        raise InputError(cause, Location(name))
    encoding = _encoding(data)
    try:
        return Source(name, _tidy(data.decode(encoding)).rstrip("\0\x1a"))
    except UnicodeDecodeError as error:
        shown = Source(name, _tidy(data.decode(encoding, "replace")))
        offset = len(_tidy(data[: error.start].decode(encoding, "replace")))
        raise Place(shown, offset).error(
            f"the byte 0x{data[error.start]:02X} is not valid {encoding.upper()}: the file may be "
            "in a legacy code page such as Windows-1252; save it with the encoding UTF-8"
        ) from None


def fragment(text: str, name: str) -> Fragment:
    """Text that comes from no file. `name` stands for it in messages."""
    if len(text) > MAX_BYTES:
        cause = f"the text is longer than {MAX_BYTES // 1024} kB, which is the limit"
        raise InputError(cause, Location(name))
    text = _tidy(text)
    return Fragment(text, Source(name, text, numbered=False), range(len(text) + 1))
