"""From specs and sweeps to jobs, each with a bundle of its own."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from nsmverify.errors import InputError

_MOST_JOBS = 10_000
_LONGEST_SUFFIX = 100


@dataclass(frozen=True)
class Job:
    spec: str
    overrides: Mapping[str, str]
    out: Path


def plan(
    specs: Sequence[str],
    fixed: Mapping[str, str],
    sweeps: Mapping[str, Sequence[str]],
    folder: Path,
) -> list[Job]:
    """Each spec at each combination of the swept values. No two bundles get the same name."""
    if both := fixed.keys() & sweeps.keys():
        raise InputError(f"{min(both)} is given by both --set and --sweep")
    count = len(specs) * math.prod(map(len, sweeps.values()))
    if count > _MOST_JOBS:
        raise InputError(f"that makes {count:,} checks, and the limit is {_MOST_JOBS:,}")
    jobs, taken = [], set()
    for spec, values in itertools.product(specs, itertools.product(*sweeps.values())):
        swept = dict(zip(sweeps, values, strict=True))
        suffix = "".join(f"-{name}={value}" for name, value in swept.items())
        stem = Path(spec).stem + re.sub(r"[^A-Za-z0-9.=+-]", "_", suffix)[:_LONGEST_SUFFIX]
        candidates = itertools.chain([stem], (f"{stem}-{k}" for k in itertools.count(2)))
        name = next(name for name in candidates if name.casefold() not in taken)
        taken.add(name.casefold())
        jobs.append(Job(spec, {**fixed, **swept}, folder / f"{name}.bundle"))
    return jobs
