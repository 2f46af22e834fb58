"""The functions that scripts and the command line call. Each starts its solvers first, and only
then imports what is slow, so that the two overlap.
"""
