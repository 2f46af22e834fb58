"""A certificate as a learner hands it over: float64 weights, before they are written to ONNX."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nsmverify.learn.formula import Formula
from nsmverify.network.hats import Digits
from nsmverify.terms.mesh import Floats, Mesh
from nsmverify.terms.numbers import Q


@dataclass(frozen=True, eq=False)
class Dense:
    """inputs @ weights + bias, with `weights` of shape [inputs, outputs]."""

    weights: Floats
    bias: Floats


@dataclass(frozen=True, eq=False)
class Units:
    """Layers, each followed by its activation, and the weight of each last unit in the sum."""

    layers: tuple[Dense, ...]
    weights: Floats


@dataclass(frozen=True, eq=False)
class Smooth:
    """Σ weight · h(argument), where h is exp, or 1 + erf, and a unit is 0 after its `last` step.

    `squares[i, j]` are the factors of input i times input j. The step count is the last input.
    """

    kind: str
    arguments: Dense
    squares: Floats | None
    weights: Floats
    last: Floats


@dataclass(frozen=True, eq=False)
class Bumps:
    """Σ weight · exp(top − Σ row²), where each bump has the same number of the `rows`, in turn.

    The first is 0 unless each output of `windows` is within ±1.
    """

    rows: Dense
    tops: Floats
    weights: Floats
    windows: Dense


@dataclass(frozen=True, eq=False)
class Hats:
    """A mesh, whose coordinates are inputs @ `coordinates`. Its axes hold float64 numbers."""

    coordinates: Floats
    mesh: Mesh
    digits: Digits | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """The sum of the parts that are given, on `width` inputs.

    `linear` has one output. `exponential` has one layer, with exp as its activation. With `walls`
    the result is the greatest of that sum and the outputs of `walls`, which is how a network is
    made to be at least 1 outside a window.
    """

    width: int
    linear: Dense | None = None
    relu: Units | None = None
    exponential: Units | None = None
    hats: Hats | None = None
    walls: Dense | None = None
    smooth: tuple[Smooth, ...] = ()
    bumps: Bumps | None = None
    formula: Formula | None = None
    logarithms: Mapping[int, Q] = field(default_factory=dict)
    """For some inputs, a unit: all parts read log(input / unit) in its place."""
