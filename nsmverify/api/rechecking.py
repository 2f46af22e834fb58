"""`recheck`: a bundle, or a network from anywhere, put to the trusted checker."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

from nsmverify.api.options import BACKENDS, Options
from nsmverify.api.specs import Overrides, PathLike, read
from nsmverify.deadline import Deadline
from nsmverify.errors import InputError

if TYPE_CHECKING:
    from nsmverify.result import Result
    from nsmverify.spec.spec import Spec


def recheck(
    bundle: PathLike | None = None,
    *,
    trust: PathLike | None = None,
    spec: "PathLike | Spec | None" = None,
    onnx: PathLike | None = None,
    bound: str | float | Fraction | None = None,
    set: Overrides | None = None,
    rule: str | None = None,
    invariant: bool | None = None,
    backends: str | Sequence[str] = BACKENDS,
    timeout: float | None = None,
    jobs: int | None = None,
    whole: bool = False,
    dump_smt: PathLike | None = None,
    on_cells: Callable[[int], None] | None = None,
) -> "Result":
    """Prove a bundle's claim again; or prove `bound`, else the least one, from `spec` and `onnx`.

    A wrong bundle or certificate is the status "rejected". Bad usage raises `InputError`.
    `on_cells` is told how many cells are done so far.
    """
    options = Options(backends, timeout, jobs, whole, {"rule": rule, "invariant": invariant})
    loose = {"spec": spec, "onnx": onnx, "bound": bound, "set": set or None, **options.settings}
    given = [name for name, value in loose.items() if value is not None]
    if bundle is not None and given:
        raise InputError(f"a bundle is rechecked as it stands, so --{given[0]} does not apply")
    if bundle is None and trust is not None:
        raise InputError("--trust applies only to a bundle, since nothing else is signed")
    if bundle is None and (spec is None or onnx is None):
        raise InputError("recheck needs a bundle, or both --spec and --onnx")
    dump = None if dump_smt is None else Path(dump_smt)
    if dump is not None and any(any(dump.glob(f"{part}*.smt2")) for part in ("", "*/")):
        raise InputError(f"{dump} holds the queries of an earlier run; choose another folder")
    with options.solvers(dump) as solvers:
        from nsmverify.reproof import Reproof

        loaded = None if spec is None else read(spec, set)
        reproof = Reproof(solvers, Deadline(options.seconds(loaded)), whole, on_cells)
        if bundle is not None:
            return reproof.bundle(Path(bundle), None if trust is None else Path(trust))[0]

        from nsmverify.api.foreign import recheck_network

        assert loaded is not None and onnx is not None
        return recheck_network(loaded, Path(onnx), bound, options, reproof)
