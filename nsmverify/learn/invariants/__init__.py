"""Invariants are guessed, then weakened until the solver finds what is left inductive."""
