"""The pages, tables and plots that commands write."""

import os
from pathlib import Path

from nsmverify.errors import InputError


def require_writable(path: Path) -> None:
    """Raise `InputError` now, rather than after the work is done."""
    try:
        folder = next(folder for folder in path.absolute().parents if folder.exists())
        if path.is_dir():
            cause = "it is a folder"
        elif not folder.is_dir():
            cause = f"{folder} is not a folder"
        elif not os.access(path if path.exists() else folder, os.W_OK):
            cause = "permission denied"
        else:
            return
    except (OSError, StopIteration) as error:
        cause = getattr(error, "strerror", "it is a folder")
    raise InputError(f"cannot write {path}: {cause}")


def write(path: Path, data: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
