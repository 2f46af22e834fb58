"""Training in epochs: all layers by their residuals, then the output layer by its LP."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq

from nsmverify.learn.neural.layers import Candidate, Layers, widened
from nsmverify.learn.neural.output import GAIN, LEAST_MARGIN, SMALLEST, Fit, scale_of
from nsmverify.learn.neural.rounds import probed
from nsmverify.learn.neural.samples import Samples
from nsmverify.learn.neural.training import trained

_EPOCHS = 5
_STEPS = 30
_STATES = 2_500
_POINTS = 10_000


def best_epoch(samples: Samples, layers: Layers) -> Fit | None:
    """Each epoch fits errors relative to the best network so far, until one gains little."""
    width = len(layers[-1].bias)
    best: Fit | None = None
    idle = 0
    for _ in range(_EPOCHS):
        bound = best.bound if best else 1.0
        guide = _epoch(samples, Candidate(samples.window, layers, np.zeros(width + 1)), best)
        fit = probed(samples, guide, bound, LEAST_MARGIN, passes=1)
        idle = 0 if fit is not None and fit.bound < GAIN * bound else idle + 1
        if fit is not None and fit.bound < bound:
            best = fit
        if idle > (best is None) or (best is not None and best.bound < SMALLEST):
            break
        layers = guide.layers if fit is None else filled(samples, fit, width)
    return best


def filled(samples: Samples, fit: Fit, width: int) -> Layers:
    """The fit's layers, with new units where it is under pressure, or anywhere."""
    states, rng = samples.moves.states, samples.rng
    pressed = states[np.flatnonzero(fit.pressure)]
    places = np.concatenate([pressed, rng.permutation(states)[: len(pressed) + 8]])
    return widened(fit.candidate.layers, samples.window.coordinates(places), width, rng)


def _epoch(samples: Samples, start: Candidate, best: Fit | None) -> Candidate:
    """Where successors are too many to differentiate through, their mean is held fixed."""
    order = samples.rng.permutation(len(samples.moves))
    if best is not None:
        pressed = np.flatnonzero(best.pressure)
        order = np.concatenate([pressed, order[~np.isin(order, pressed)]])
    affordable = _POINTS // samples.step.fan_out
    through = samples.complete or affordable >= min(len(order), 500)
    count = affordable if through and not samples.complete else _STATES
    moves = samples.moves.take(order[: min(count, _STATES)])
    scale = np.ones(len(moves))
    if best is not None:
        scale = scale_of(best.candidate.expected_worth(moves), best.bound)
    ahead = start.expected_features(moves)
    rows = (start.features(moves.states) - ahead) / scale[:, None]
    start = replace(start, head=lstsq(rows, moves.reached / scale, cond=1e-7)[0])
    if not through:
        reached = (moves.reached + ahead @ start.head).clip(0, 1)
        nothing = sparse.csr_array((len(moves), 0))
        moves = replace(moves, successors=moves.states[:0], chances=nothing, reached=reached)
    return trained(start, moves, scale, _STEPS, samples.rng, samples.deadline)
