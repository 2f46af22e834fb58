"""Chains of smooth units, one for each face of the target, for problems with many variables.

The first unit of a chain is at least 1 on its face. Each later one pays for the expectation of the
one before. What the last leaves unpaid is an allowance in each step, which a clock pays: the
horizon, or a ranking. Users know this as the neural learner.
"""

from nsmverify.learn.units.learner import learn, learn_untrained

__all__ = ["learn", "learn_untrained"]
