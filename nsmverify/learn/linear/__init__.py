"""The baseline: affine certificates, by Farkas' lemma over a polyhedral invariant."""

from nsmverify.learn.linear.learner import learn

__all__ = ["learn"]
