"""Certificates with units exp(a · s + b), for walks that can escape to infinity."""

from nsmverify.learn.exponential.learner import learn

__all__ = ["learn"]
