"""The specs that ship with nsmverify."""

from pathlib import Path

import tomli

from nsmverify.errors import InputError
from nsmverify.spec.source import did_you_mean, quote


def _shipped() -> dict[str, Path]:
    """A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).parent.parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "specs"
    paths = [*sorted(folder.glob("*.toml")), *sorted(folder.glob("*/*.toml"))]
    return {path.stem: path for path in paths}


def find(name: str) -> Path:
    shipped, stem = _shipped(), Path(name).stem.lower()
    if stem not in shipped:
        advice = did_you_mean(stem, shipped) or "; `nsmverify example` lists them"
        raise InputError(f"there is no example {quote(name)}{advice}")
    return shipped[stem]


def listing() -> str:
    shipped = _shipped()
    width = max(map(len, shipped))
    return "\n".join(
        f"{name:<{width}}  {tomli.loads(path.read_text('utf-8')).get('description', '')}"
        for name, path in shipped.items()
    )
