"""Proved probability bounds for probabilistic programs and stochastic systems."""
