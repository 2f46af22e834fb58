"""One small spec to vary, and what the product makes of a variant."""

from dataclasses import replace

import pytest

from nsmverify.errors import InputError
from nsmverify.model.translate import translate
from nsmverify.spec.load import parse_spec

SAMPLE = '''\
description = "A walk near a café."
[constants]
slip = 0.1
[variables]
count = "int"
y = "real"
[distributions]
slipped = "Bernoulli(slip)"
[dynamics]
guard = "count <= 50 and y >= -1"
body = """
count += 1  # a comment
if slipped == 1 then y = max(2 * y - 1, 0) else skip fi
"""
[initial]
count = 0
y = [-0.5, 1]
[query]
type = "assertion"
assertion = "y <= 10"
horizon = 20
at_most = 0.25
'''
STATEMENT = "count += 1"


def edited(old, new):
    assert old in SAMPLE
    return SAMPLE.replace(old, new, 1)


def load(data, **overrides):
    return parse_spec(data.encode() if isinstance(data, str) else data, "walk.toml", overrides)


def meaning(data, **overrides):
    """All that decides the answer, without any place in the file."""
    spec = load(data, **overrides)
    problem = replace(translate(spec), initial_location=None)
    return problem, spec.query.type, spec.query.at_most, spec.query.at_least


def refusal(data, **overrides):
    with pytest.raises(InputError) as caught:
        meaning(data, **overrides)
    return caught.value
