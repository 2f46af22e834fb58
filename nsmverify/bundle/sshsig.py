"""Detached Ed25519 signatures in OpenSSH's SSHSIG format."""

import base64
import hashlib
import reprlib
from dataclasses import dataclass

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from nsmverify.bundle.errors import BundleRejected

NAMESPACE = "nsmverify"

_ALGORITHM = b"ssh-ed25519"
_MAGIC = b"SSHSIG"
_PREAMBLE = _MAGIC + (1).to_bytes(4)
_BEGIN = b"-----BEGIN SSH SIGNATURE-----"
_END = b"-----END SSH SIGNATURE-----"
_HASHES = {b"sha256": hashlib.sha256, b"sha512": hashlib.sha512}
_LINE = 70


@dataclass(frozen=True)
class PublicKey:
    """The 32 bytes of an Ed25519 public key."""

    raw: bytes

    @staticmethod
    def of(key: Ed25519PrivateKey) -> "PublicKey":
        return PublicKey(key.public_key().public_bytes_raw())

    @property
    def blob(self) -> bytes:
        return _pack(_ALGORITHM, self.raw)

    @property
    def fingerprint(self) -> str:
        return "SHA256:" + base64.b64encode(hashlib.sha256(self.blob).digest()).decode().rstrip("=")

    @property
    def openssh(self) -> str:
        return (_ALGORITHM + b" " + base64.b64encode(self.blob)).decode()


def sign(message: bytes, key: Ed25519PrivateKey) -> bytes:
    signature = _pack(_ALGORITHM, key.sign(_signed_data(message, b"sha512")))
    fields = _pack(PublicKey.of(key).blob, NAMESPACE.encode(), b"", b"sha512", signature)
    text = base64.b64encode(_PREAMBLE + fields)
    lines = [text[start : start + _LINE] for start in range(0, len(text), _LINE)]
    return b"\n".join([_BEGIN, *lines, _END, b""])


def verify(message: bytes, armoured: bytes) -> PublicKey:
    """The key that signed the message. Anyone can make a key: this does not say whose it is.

    The signed data is rebuilt with our own namespace, so a signature that the same key made for
    another purpose never passes.
    """
    key, namespace, _reserved, hash_name, signature = _unpack(_unarmour(armoured), 5)
    if namespace != NAMESPACE.encode():
        raise _rejected(f"is for the namespace {_quoted(namespace)}, not {NAMESPACE!r}")
    if hash_name not in _HASHES:
        raise _rejected(f"uses the hash {_quoted(hash_name)}, not sha256 or sha512")
    if not key.startswith(_pack(_ALGORITHM)):
        raise _rejected("was not made with a plain Ed25519 key")
    _, raw_key = _unpack(key, 2)
    algorithm, raw_signature = _unpack(signature, 2)
    if algorithm != _ALGORITHM or len(raw_key) != 32:
        raise _rejected("is malformed")
    try:
        public = Ed25519PublicKey.from_public_bytes(raw_key)
        public.verify(raw_signature, _signed_data(message, hash_name))
    except InvalidSignature:
        raise _rejected("does not match the statement") from None
    return PublicKey(raw_key)


def _signed_data(message: bytes, hash_name: bytes) -> bytes:
    return _MAGIC + _pack(NAMESPACE.encode(), b"", hash_name, _HASHES[hash_name](message).digest())


def _unarmour(armoured: bytes) -> bytes:
    lines = armoured.rstrip().splitlines()
    if lines[:1] != [_BEGIN] or lines[-1] != _END:
        raise _rejected("is not an SSH signature")
    try:
        blob = base64.b64decode(b"".join(lines[1:-1]), validate=True)
    except ValueError:
        raise _rejected("is malformed") from None
    if not blob.startswith(_PREAMBLE):
        raise _rejected("is not in version 1 of the SSHSIG format")
    return blob.removeprefix(_PREAMBLE)


def _pack(*strings: bytes) -> bytes:
    return b"".join(len(string).to_bytes(4) + string for string in strings)


def _unpack(data: bytes, count: int) -> list[bytes]:
    strings, start = [], 0
    for _ in range(count):
        end = start + 4 + int.from_bytes(data[start : start + 4])
        strings.append(data[start + 4 : end])
        start = end
    if start != len(data):
        raise _rejected("is malformed")
    return strings


def _quoted(text: bytes) -> str:
    return reprlib.repr(text.decode(errors="replace"))


def _rejected(cause: str) -> BundleRejected:
    return BundleRejected("signature", f"the signature {cause}")
