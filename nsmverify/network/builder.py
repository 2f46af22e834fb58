"""The nodes and stored tensors of a graph that is being written."""

import numpy as np
from numpy.typing import ArrayLike

from nsmverify.network.proto import pb
from nsmverify.network.tensors import DOUBLE, DTYPES, INT64

OPSET = 17


class Builder:
    """Names are the prefix and a count, so the same calls always give the same graph."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.nodes: list[pb.NodeProto] = []
        self.tensors: list[pb.TensorProto] = []

    def store(self, values: ArrayLike, kind: int = DOUBLE, name: str = "") -> str:
        array = np.asarray(values, DTYPES[kind])
        if not np.isfinite(array).all():
            raise ValueError("a certificate's weights must be finite")
        name = name or f"{self.prefix}stored{len(self.tensors)}"
        self.tensors.append(
            pb.TensorProto(name=name, data_type=kind, dims=array.shape, raw_data=array.tobytes())
        )
        return name

    def integers(self, *values: int) -> str:
        return self.store(values, INT64)

    def add(
        self, operator: str, *inputs: str, name: str = "", **attributes: int | list[int]
    ) -> str:
        name = name or f"{self.prefix}{operator.lower()}{len(self.nodes)}"
        node = pb.NodeProto(op_type=operator, input=inputs, output=[name])
        for key, value in attributes.items():
            if isinstance(value, int):
                node.attribute.add(name=key, type=pb.AttributeProto.INT, i=value)
            else:
                node.attribute.add(name=key, type=pb.AttributeProto.INTS, ints=value)
        self.nodes.append(node)
        return name
