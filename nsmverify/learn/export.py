"""A learner's network as an ONNX file. Every weight is stored as it is given."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from nsmverify.learn.network import Bumps, Dense, Hats, Network, Smooth, Units
from nsmverify.network import hats
from nsmverify.network.builder import OPSET, Builder
from nsmverify.network.proto import pb
from nsmverify.network.tensors import DOUBLE, FLOAT

INPUT = "state"
OUTPUT = "value"
_IR_VERSION = 8


def _dense(graph: Builder, source: str, layer: Dense) -> str:
    return graph.add("Gemm", source, graph.store(layer.weights), graph.store(layer.bias))


def _units(graph: Builder, source: str, units: Units, activation: str) -> str:
    for layer in units.layers:
        source = graph.add(activation, _dense(graph, source, layer))
    return graph.add("MatMul", source, graph.store(units.weights.reshape(-1, 1)))


def _smooth(graph: Builder, source: str, part: Smooth, units: NDArray[np.bool_]) -> str:
    """Those of its units that the mask picks, which all end or all do not."""
    layer = Dense(part.arguments.weights[:, units], part.arguments.bias[units])
    values, width = _dense(graph, source, layer), len(layer.weights)
    if part.squares is not None:
        i, j = np.triu_indices(width)
        factors = (part.squares[i, j] * np.where(i == j, 1, 2)[:, None])[:, units]
        first, second = (graph.add("Gather", source, graph.integers(*k), axis=1) for k in (i, j))
        products = graph.add("MatMul", graph.add("Mul", first, second), graph.store(factors))
        values = graph.add("Add", values, products)
    if part.kind == "exp":
        values = graph.add("Exp", values)
    else:
        values = graph.add("Erf", graph.add("Cast", values, to=FLOAT))  # all that onnxruntime takes
        values = graph.add("Add", graph.add("Cast", values, to=DOUBLE), graph.store(1.0))
    if np.isfinite(last := part.last[units]).all():
        step = graph.add("Gather", source, graph.integers(width - 1), axis=1)
        running = graph.add("LessOrEqual", step, graph.store(last))
        values = graph.add("Where", running, values, graph.store(0.0))
    return graph.add("MatMul", values, graph.store(part.weights[units, None]))


def _bumps(graph: Builder, source: str, part: Bumps) -> list[str]:
    """The first, and the sum of the others."""
    rows, count = _dense(graph, source, part.rows), len(part.tops)
    shape = graph.integers(-1, count, len(part.rows.bias) // count)
    squares = graph.add("Reshape", graph.add("Mul", rows, rows), shape)
    sums = graph.add("ReduceSum", squares, graph.integers(2), keepdims=0)
    values = graph.add("Exp", graph.add("Sub", graph.store(part.tops), sums))
    first, others = (
        graph.add("MatMul", values, graph.store(np.where(chosen, part.weights, 0.0)[:, None]))
        for chosen in (np.arange(count) == 0, np.arange(count) > 0)
    )
    for weights, bias in zip(part.windows.weights.T, part.windows.bias, strict=True):
        side = graph.add("Abs", _dense(graph, source, Dense(weights[:, None], np.array([bias]))))
        within = graph.add("LessOrEqual", side, graph.store(1.0))
        first = graph.add("Where", within, first, graph.store(0.0))
    return [first, others]


def _hats(graph: Builder, source: str, part: Hats) -> str:
    graph.add("MatMul", source, graph.store(part.coordinates), name=hats.COORDINATES)
    block = hats.write_block(part.mesh, part.digits)
    graph.nodes += block.nodes
    graph.tensors += block.tensors
    return hats.OUTPUT


def _in_logarithms(graph: Builder, network: Network) -> str:
    columns = [graph.add("Gather", INPUT, graph.integers(k), axis=1) for k in range(network.width)]
    for k, unit in network.logarithms.items():
        scaled = graph.add("Mul", columns[k], graph.store(float(unit.denominator)))
        scaled = graph.add("Div", scaled, graph.store(float(unit.numerator)))
        positive = graph.add("Greater", scaled, graph.store(0.0))
        columns[k] = graph.add("Log", graph.add("Where", positive, scaled, graph.store(1.0)))
    return graph.add("Concat", *columns, axis=1)


def _port(name: str, width: int) -> pb.ValueInfoProto:
    port = pb.ValueInfoProto(name=name)
    port.type.tensor_type.elem_type = DOUBLE
    port.type.tensor_type.shape.dim.add(dim_param="batch")
    port.type.tensor_type.shape.dim.add(dim_value=width)
    return port


def to_onnx(network: Network) -> bytes:
    """The file, the same each time. ValueError: a weight is not finite, or the mesh is invalid."""
    graph = Builder("")
    source, parts = _in_logarithms(graph, network) if network.logarithms else INPUT, []
    if network.linear is not None:
        parts.append(_dense(graph, source, network.linear))
    if network.relu is not None:
        parts.append(_units(graph, source, network.relu, "Relu"))
    if network.exponential is not None:
        parts.append(_units(graph, source, network.exponential, "Exp"))
    for part in network.smooth:
        ending = np.isfinite(part.last)
        parts += [_smooth(graph, source, part, mask) for mask in (~ending, ending) if mask.any()]
    if network.bumps is not None:
        parts += _bumps(graph, source, network.bumps)
    if network.formula is not None:
        parts.append(network.formula.write(graph, source))
    if network.hats is not None:
        parts.append(_hats(graph, source, network.hats))
    if not parts:
        parts.append(graph.add("MatMul", source, graph.store(np.zeros((network.width, 1)))))
    result = reduce(lambda a, b: graph.add("Add", a, b), parts)
    if network.walls is not None and network.walls.bias.size:
        candidates = graph.add("Concat", result, _dense(graph, source, network.walls), axis=1)
        result = graph.add("ReduceMax", candidates, axes=[1])
    graph.add("Identity", result, name=OUTPUT)

    model = pb.ModelProto(ir_version=_IR_VERSION, producer_name="nsmverify")
    model.opset_import.add(domain="", version=OPSET)
    model.graph.name = "certificate"
    model.graph.node.extend(graph.nodes)
    model.graph.initializer.extend(graph.tensors)
    model.graph.input.append(_port(INPUT, network.width))
    model.graph.output.append(_port(OUTPUT, 1))
    return model.SerializeToString(deterministic=True)
