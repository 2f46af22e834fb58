"""A Gaussian bump that lies below another one's mean under uniform noise, but for a far tail."""

from functools import lru_cache

from flint import arb

from nsmverify.terms import balls
from nsmverify.terms.numbers import Q, nearest_float

SHORTFALL = Q(1, 2**26)
_DEPTH = 18.1
"""exp(−this) is just below SHORTFALL."""
_PIECES = 64
_SHARPNESS = Q(1, 100), Q(10**12)
"""Below this range Jensen's inequality loses next to nothing. Above it nothing is of use."""


@lru_cache(maxsize=1 << 10)
def under_mean(sharpness: Q) -> tuple[Q, Q] | None:
    """c ≤ 0 and κ > 0 with g(u) ≥ exp(c − κu²) − SHORTFALL for all u, if any are found.

    g(u) is the mean of exp(−sharpness · (Z − u)²) for Z uniform on [−½, ½]. It is even, and its
    logarithm is concave (Prékopa, 1973), and so above its chords. κ puts the parabola below that
    at points h apart, and c then takes off κh² / 4, by which the parabola can exceed its chords.
    Beyond the last point, exp(c − κu²) is itself at most SHORTFALL.
    """
    if not _SHARPNESS[0] < sharpness < _SHARPNESS[1]:
        return None
    reach = Q(0.5 + (_DEPTH / nearest_float(sharpness)) ** 0.5)
    with balls.precise():
        root = balls.ball(sharpness).sqrt()

        def log_mean(u: Q) -> arb:
            near, far = ((root * balls.ball(u + end)).erfc() for end in (Q(-1, 2), Q(1, 2)))
            return ((near - far) * arb.pi().sqrt() / (2 * root)).log()

        top, places = log_mean(Q(0)), [reach * k / _PIECES for k in range(1, _PIECES + 1)]
        bend = Q(max(balls.above((top - log_mean(u)) / balls.ball(u * u)) for u in places))
        constant = Q(balls.below(top)) - bend * places[0] ** 2 / 4
        beyond = balls.upper(balls.ball(constant - bend * reach * reach).exp())
    return (constant, bend) if beyond <= SHORTFALL else None
