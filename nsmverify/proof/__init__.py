"""Proof rules, cells, enclosures and the way to the solvers. Trusted."""
