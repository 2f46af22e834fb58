"""ONNX's protobuf classes, loaded without the rest of onnx, and parsing in bounded memory."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from google.protobuf.message import DecodeError

from nsmverify.errors import InputError, printable
from nsmverify.network.limits import MAX_BYTES, MAX_FIELDS, MAX_NESTING, MAX_PACKED_BYTES

__all__ = ["parse", "pb", "quoted"]


def _generated_classes() -> ModuleType:
    """Run onnx's generated module alone, as importing the package takes about a second.

    The module imports only protobuf, which accepts the same definitions twice. It stays out of
    `sys.modules`, so a later `import onnx` runs as usual.
    """
    package = None if "onnx" in sys.modules else importlib.util.find_spec("onnx")
    if package is not None and package.origin is not None:
        path = Path(package.origin).with_name("onnx_ml_pb2.py")
        spec = importlib.util.spec_from_file_location("onnx.onnx_ml_pb2", path)
        if spec is not None and spec.loader is not None:
            module = importlib.util.module_from_spec(spec)
            try:
                spec.loader.exec_module(module)
            except (ImportError, OSError):
                pass
            else:
                return module
    return importlib.import_module("onnx")


if TYPE_CHECKING:
    from onnx import onnx_ml_pb2 as pb
else:
    pb = _generated_classes()


def quoted(name: str | bytes) -> str:
    """A name from a file, fit for a message. Protobuf gives bytes where it is not UTF-8."""
    text = name[:41].decode(errors="replace") if isinstance(name, bytes) else name[:41]
    shown = printable(text[:40]).replace("\n", "\\n")
    return f"'{shown}...'" if len(text) > 40 else f"'{shown}'"


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 127) << (7 * count)
        if byte < 128:
            return value, at + count + 1
    raise DecodeError


def _measure(data: bytes) -> None:
    """Count the file's fields first, because two bytes can parse into hundreds."""
    fields = packed = 0
    pending: list[tuple[Any, int, int, int]] = [(pb.ModelProto.DESCRIPTOR, 0, len(data), 0)]
    while pending:
        message, at, end, depth = pending.pop()
        if depth > MAX_NESTING:
            raise InputError(f"the file is nested more than {MAX_NESTING} deep")
        while at < end:
            fields += 1
            if fields > MAX_FIELDS:
                raise InputError(f"the network is too large: it has over {MAX_FIELDS:,} fields")
            tag, at = _varint(data, at)
            number, wire_type = divmod(tag, 8)
            if wire_type == 0:
                _, at = _varint(data, at)
            elif wire_type in (1, 5):
                at += 8 if wire_type == 1 else 4
            elif wire_type == 2 and number < 2**29:
                length, start = _varint(data, at)
                at = start + length
                field = message.fields_by_number.get(number)
                if field is None or at > end:
                    continue
                if field.message_type is not None:
                    pending.append((field.message_type, start, at, depth + 1))
                elif field.type not in (field.TYPE_STRING, field.TYPE_BYTES):
                    packed += length
            else:
                raise DecodeError
        if at > end:
            raise DecodeError
    if packed > MAX_PACKED_BYTES:
        raise InputError(
            f"the network is too large: over {MAX_PACKED_BYTES >> 20} MiB of its numbers are "
            "stored outside raw_data"
        )


def parse(data: bytes) -> pb.ModelProto:
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is too large: the limit is {MAX_BYTES >> 20} MiB")
    model = pb.ModelProto()
    try:
        _measure(data)
        model.ParseFromString(data)
    except (DecodeError, UnicodeDecodeError):
        raise InputError("this is not an ONNX file, or it is cut short or damaged") from None
    if not model.HasField("graph"):
        raise InputError("this is not an ONNX file: it holds no graph")
    return model
