"""A bundle on disk: written whole or not at all, and read as untrusted input."""

import os
import shutil
import stat
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from nsmverify.bundle import sshsig
from nsmverify.bundle.errors import BundleRejected
from nsmverify.bundle.statement import Claim, Statement, is_ours, write_statement
from nsmverify.errors import InputError, printable

SPEC = "spec.toml"
CERTIFICATE = "certificate.onnx"
STATEMENT = "statement.json"
SIGNATURE = "statement.json.sig"
SIZE_LIMITS = {SPEC: 2**24, CERTIFICATE: 2**28, STATEMENT: 2**22, SIGNATURE: 2**16}


@dataclass(frozen=True)
class Bundle:
    """Files that are as `signer` signed them. Whether the claim holds is still to be proved."""

    spec: bytes
    certificate: bytes
    claim: Claim
    signer: sshsig.PublicKey


def read_bundle(path: Path) -> Bundle:
    """Each file is read once, so the bytes returned are the bytes that were hashed and verified."""
    try:
        present = set(os.listdir(path))
    except OSError as error:
        raise InputError(f"{path} is not a bundle folder: {error.strerror}") from error
    if not (present & {STATEMENT, SIGNATURE} or present >= {SPEC, CERTIFICATE}):
        raise InputError(f"{path} is not a bundle: it has no {STATEMENT}")
    signed = _read(path, STATEMENT)
    statement = Statement(signed)
    files = {name: _read(path, name) for name in (SPEC, CERTIFICATE)}
    statement.check_subjects(files)
    signer = sshsig.verify(signed, _read(path, SIGNATURE))
    return Bundle(files[SPEC], files[CERTIFICATE], statement.claim, signer)


def check_destination(path: Path) -> None:
    """Raise `InputError` now if a bundle could not be written there later."""
    path = _named(path)
    try:
        _check_replaceable(path, path)
        ancestor = next(folder for folder in path.absolute().parents if os.path.lexists(folder))
        os.rmdir(_staging(ancestor))
    except OSError as error:
        raise _unwritable(path, error) from error


def write_bundle(
    path: Path, spec: bytes, certificate: bytes, claim: Claim, key: Ed25519PrivateKey
) -> None:
    """Sign the claim and write the bundle. After any failure an earlier bundle is as it was."""
    files = {SPEC: spec, CERTIFICATE: certificate}
    statement = write_statement(claim, files)
    files |= {STATEMENT: statement, SIGNATURE: sshsig.sign(statement, key)}
    try:
        Statement(statement)
        for name, data in files.items():
            _check_size(name, len(data))
    except BundleRejected as error:
        raise InputError(f"the bundle could not be read back: {error}") from error
    path = _named(path)
    try:
        _check_replaceable(path, path)
        path.parent.mkdir(parents=True, exist_ok=True)
        _install(path, files)
    except OSError as error:
        raise _unwritable(path, error) from error


def _install(path: Path, files: Mapping[str, bytes]) -> None:
    """Only a finished folder is renamed into place, and the old one is kept until then."""
    staging = _staging(path.absolute().parent)
    new, old = staging / "new", staging / "old"
    try:
        new.mkdir()
        for name, data in files.items():
            with (new / name).open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        if os.path.lexists(path):
            os.rename(path, old)
            _check_replaceable(old, path)  # again, now that nobody can add to it
        os.rename(new, path)
    finally:
        if os.path.lexists(old) and os.path.lexists(new):
            os.rename(old, path)
        shutil.rmtree(staging, ignore_errors=True)


def _named(path: Path) -> Path:
    """A path such as "." by a name that can be renamed."""
    return path.resolve() if path.name in ("", "..") else path


def _staging(parent: Path) -> Path:
    return Path(tempfile.mkdtemp(prefix=".nsmverify-", dir=parent))


def _check_replaceable(path: Path, shown: Path) -> None:
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if obstacle := _obstacle(path, mode):
        raise InputError(
            f"{shown} is not an earlier bundle ({obstacle}), so it is not replaced; "
            "move it, or choose another place with --out"
        )
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot write the bundle {shown}: the earlier one is read-only")


def _obstacle(path: Path, mode: int) -> str | None:
    if not stat.S_ISDIR(mode):
        return "it is a link" if stat.S_ISLNK(mode) else "it is a file"
    for entry in sorted(path.iterdir()):
        if entry.name not in SIZE_LIMITS or not stat.S_ISREG(entry.lstat().st_mode):
            return f"it holds {printable(entry.name)}"
    try:
        return None if is_ours(_read(path, STATEMENT)) else f"nsmverify did not write {STATEMENT}"
    except BundleRejected as error:
        return error.cause


def _read(folder: Path, name: str) -> bytes:
    """Links are never followed, and pipes and devices never read, even if swapped in meanwhile."""
    try:
        _check_regular(name, (folder / name).lstat())
        with open(
            os.open(folder / name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb"
        ) as file:
            status = os.fstat(file.fileno())
            _check_regular(name, status)
            _check_size(name, status.st_size)
            return file.read(status.st_size)
    except FileNotFoundError:
        raise BundleRejected("files", f"{name} is missing") from None
    except OSError as error:
        raise BundleRejected("files", f"{name} cannot be read: {error.strerror}") from error


def _check_regular(name: str, status: os.stat_result) -> None:
    if not stat.S_ISREG(status.st_mode):
        kind = "a link" if stat.S_ISLNK(status.st_mode) else "not a regular file"
        raise BundleRejected("files", f"{name} is {kind}")


def _check_size(name: str, size: int) -> None:
    if size > SIZE_LIMITS[name]:
        raise BundleRejected("files", f"{name} is larger than {SIZE_LIMITS[name]:,} bytes")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write the bundle {path}: {error.strerror}")
