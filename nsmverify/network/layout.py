"""The ONNX operators that only make, move or relabel values. None moves one to another row."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from nsmverify.errors import InputError
from nsmverify.network.call import MIXES_ROWS, Call, checked_axes, misfit, required
from nsmverify.network.exact import exactly, objects
from nsmverify.network.limits import MAX_ELEMENTS
from nsmverify.network.proto import pb
from nsmverify.network.tensors import (
    DTYPES,
    FLOAT,
    INT64,
    INTEGERS,
    REALS,
    Tensor,
    constant,
    decode,
    type_name,
)

_ANY_ROWS = 2**89 - 1  # a prime that no product of int64 lengths can equal or be a multiple of
_TO_THE_END = (2**31 - 1, 2**63 - 1)


def permuted(x: Tensor, order: Sequence[int]) -> Tensor:
    return x.holding(x.data.transpose(order), None if x.batch is None else order.index(x.batch))


def with_axes(x: Tensor, axes: Sequence[int]) -> Tensor:
    """The tensor with axes of length 1 at these places of the result."""
    old = [axis for axis in range(x.rank + len(axes)) if axis not in axes]
    return x.holding(np.expand_dims(x.data, tuple(axes)), None if x.batch is None else old[x.batch])


def without_axes(x: Tensor, axes: Sequence[int]) -> Tensor:
    kept = [axis for axis in range(x.rank) if axis not in axes]
    return x.holding(x.data.squeeze(tuple(axes)), None if x.batch is None else kept.index(x.batch))


def _true_shape(call: Call, x: Tensor) -> list[int]:
    return [call.rows or _ANY_ROWS if axis == x.batch else n for axis, n in enumerate(x.shape)]


def _reshaped(call: Call, x: Tensor, shape: list[int]) -> Tensor:
    """Rows stay apart if some new axis is the batch, with as many elements before it as before.

    An open batch size stands here as `_ANY_ROWS`, which only the batch size itself can match.
    """
    if x.batch is None:
        call.budget.allocate(shape)
        return x.holding(x.data.reshape(shape), None)
    rows, before = call.rows or _ANY_ROWS, math.prod(x.shape[: x.batch])
    for axis, length in enumerate(shape):
        if length == rows and math.prod(shape[:axis]) == before:
            one_row = [*shape[:axis], 1, *shape[axis + 1 :]]
            call.budget.allocate(one_row)
            return x.holding(x.data.reshape(one_row), axis)
    raise InputError(MIXES_ROWS)


def _reshape(call: Call) -> Tensor:
    x = call.input(0)
    old = _true_shape(call, x)
    asked = required(call.lengths(1), "shape")
    shape = [_ANY_ROWS if n is None else n for n in asked]
    if not (call.opset >= 14 and call.flag("allowzero")):
        shape = [old[k] if n == 0 and k < len(old) else n for k, n in enumerate(shape)]
    known = math.prod(n for n in shape if n != -1)
    if shape.count(-1) == 1 and known > 0:
        shape[shape.index(-1)] = math.prod(old) // known
    if min(shape, default=0) < 0 or math.prod(shape) != math.prod(old):
        wanted = ", ".join("batch" if n is None else str(n) for n in asked)
        raise InputError(f"{x.shape_text()} cannot be reshaped to [{wanted}] for every batch")
    return _reshaped(call, x, shape)


def _flatten(call: Call) -> Tensor:
    x, axis = call.input(0), call.integer("axis", 1)
    if abs(axis) > x.rank:
        raise InputError(f"{x.shape_text()} has no axis {axis}")
    old = _true_shape(call, x)
    return _reshaped(call, x, [math.prod(old[:axis]), math.prod(old[axis:])])


def _squeeze(call: Call) -> Tensor:
    """Without `axes` a batch of one row loses its axis, which is harmless only in the output."""
    x, listed = call.input(0), call.integers("axes", 1, since=13)
    if listed is None:
        if x.batch is not None and call.rows is None and not call.last:
            raise InputError("without 'axes', its result's shape depends on the batch size")
        listed = [axis for axis, n in enumerate(x.shape) if n == 1 and axis != x.batch]
    elif not listed:
        raise InputError("its 'axes' are empty, which runtimes read in different ways")
    axes = checked_axes(listed, x.rank)
    if any(axis == x.batch or x.shape[axis] != 1 for axis in axes):
        raise InputError(f"the axes {listed} of {x.shape_text()} do not all have length 1")
    return without_axes(x, axes)


def _unsqueeze(call: Call) -> Tensor:
    x, listed = call.input(0), required(call.integers("axes", 1, since=13), "axes")
    return with_axes(x, checked_axes(listed, x.rank + len(listed)))


def _transpose(call: Call) -> Tensor:
    x, order = call.input(0), call.integers("perm")
    if order is not None and sorted(order) != list(range(x.rank)):
        raise InputError(f"{order} is not an order of the axes of {x.shape_text()}")
    return permuted(x, range(x.rank)[::-1] if order is None else order)


def _concat(call: Call) -> Tensor:
    parts = call.inputs()
    (axis,) = checked_axes([call.integer("axis")], parts[0].rank)
    if any(part.rank != parts[0].rank for part in parts):
        raise misfit(parts)
    batches = {part.batch for part in parts if part.batch is not None}
    if len(batches) > 1 or axis in batches:
        raise InputError(MIXES_ROWS)
    batch = batches.pop() if batches else None
    if parts[0].kind in REALS and any(part.data.dtype == object for part in parts):
        parts = [exactly(part, call.budget) for part in parts]
    arrays = [
        p.data if batch is None or p.batch == batch else call.one_row(p.data, batch) for p in parts
    ]
    if len({array.shape[:axis] + array.shape[axis + 1 :] for array in arrays}) > 1:
        raise misfit(parts)
    shape = list(arrays[0].shape)
    shape[axis] = sum(array.shape[axis] for array in arrays)
    call.budget.allocate(shape)
    return parts[0].holding(np.concatenate(arrays, axis), batch)


def _span(start: int, end: int, step: int, length: int) -> slice:
    """ONNX's clamping, which differs from Python's where a backward slice starts before 0."""
    if not step or (step < 0 and end in _TO_THE_END):
        raise InputError("a step is 0, or goes backwards to an end that runtimes disagree on")
    start, end = (n + length if n < 0 else n for n in (start, end))
    if step > 0:
        return slice(max(start, 0), max(end, 0), min(step, MAX_ELEMENTS))
    return slice(max(start, 0), None if end < 0 else end, max(step, -MAX_ELEMENTS))


def _slice(call: Call) -> Tensor:
    x = call.input(0)
    starts = required(call.integers("starts", 1, since=10), "starts")
    ends = required(call.integers("ends", 2, since=10), "ends")
    listed = call.integers("axes", 3, since=10)
    steps = call.integers("steps", 4, since=10) if call.opset >= 10 else None
    axes = checked_axes(range(len(starts)) if listed is None else listed, x.rank)
    steps = [1] * len(starts) if steps is None else steps
    if not len(starts) == len(ends) == len(axes) == len(steps):
        raise InputError("its starts, ends, axes and steps differ in number")
    spans = [slice(None)] * x.rank
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        if axis != x.batch:
            spans[axis] = _span(start, end, step, x.shape[axis])
        elif (start, step) != (0, 1) or end < (call.rows or _TO_THE_END[-1]):
            raise InputError(MIXES_ROWS)
    return x.holding(x.data[tuple(spans)], x.batch) if spans else x


def _gather(call: Call) -> Tensor:
    x, indices = call.input(0), call.input(1)
    (axis,) = checked_axes([call.integer("axis", 0)], x.rank)
    if indices.kind not in INTEGERS:
        raise InputError("its indices are not integers")
    shape = x.shape[:axis] + indices.shape + x.shape[axis + 1 :]
    call.budget.allocate(shape)
    if axis == x.batch or _holds_batch_size(call, indices):
        raise InputError(MIXES_ROWS)
    places, length = indices.data.astype(np.int64).reshape(-1), x.shape[axis]
    if ((places < -length) | (places >= length)).any():
        raise InputError(f"an index lies outside axis {axis} of {x.shape_text()}")
    batch = x.batch if x.batch is None or x.batch < axis else x.batch + indices.rank - 1
    return x.holding(x.data[(slice(None),) * axis + (places,)].reshape(shape), batch)


def _shape(call: Call) -> Tensor:
    x = call.input(0)
    lengths = [call.rows if axis == x.batch else n for axis, n in enumerate(x.shape)]
    if call.opset >= 15:
        lengths = lengths[call.integer("start", 0) : call.integer("end", x.rank)]
    return Tensor(objects(lengths, [len(lengths)]), INT64)


def _holds_batch_size(call: Call, integers: Tensor) -> bool:
    if integers.data.dtype != object:
        return False
    call.budget.spend(integers.data.size)
    return any(n is None for n in integers.data.flat)


def _converted(call: Call, x: Tensor, kind: int) -> Tensor:
    """A cast is read only if it rounds nothing: it widens, or each stored number survives it."""
    call.integer("saturate", 1)  # these two concern only 8-bit floats
    call.attribute("round_mode", pb.AttributeProto.STRING)
    if kind == x.kind:
        return x
    if x.kind in REALS and x.data.dtype == object:
        if kind in REALS and REALS.index(kind) > REALS.index(x.kind):
            return Tensor(x.data, kind, x.batch)
    elif _holds_batch_size(call, x):
        raise InputError(MIXES_ROWS)
    elif kind in DTYPES:
        call.budget.spend(x.data.size // 4)
        stored = x.data.astype(DTYPES[x.kind])
        with np.errstate(all="ignore"):
            cast = stored.astype(DTYPES[kind])
        if cast.reshape(-1).tolist() == stored.reshape(-1).tolist():
            return Tensor(cast, kind)
    raise InputError(f"a cast from {type_name(x.kind)} to {type_name(kind)} could change a value")


def _constant(call: Call) -> Tensor:
    types = pb.AttributeProto
    if found := call.attribute("value", types.TENSOR):
        return decode(found.t, call.name)
    for name, expected, field, kind in (
        ("value_float", types.FLOAT, "f", FLOAT),
        ("value_floats", types.FLOATS, "floats", FLOAT),
        ("value_int", types.INT, "i", INT64),
        ("value_ints", types.INTS, "ints", INT64),
    ):
        if found := call.attribute(name, expected):
            return constant(np.array(getattr(found, field), DTYPES[kind]), kind, call.name)
    call.finish()
    raise InputError("it has no value")


LAYOUT: dict[str, Callable[[Call], Tensor]] = {
    "Cast": lambda call: _converted(call, call.input(0), call.integer("to")),
    "CastLike": lambda call: _converted(call, call.input(0), call.input(1).kind),
    "Concat": _concat,
    "Constant": _constant,
    "Flatten": _flatten,
    "Gather": _gather,
    "Identity": lambda call: call.input(0),
    "Reshape": _reshape,
    "Shape": _shape,
    "Slice": _slice,
    "Squeeze": _squeeze,
    "Transpose": _transpose,
    "Unsqueeze": _unsqueeze,
}
