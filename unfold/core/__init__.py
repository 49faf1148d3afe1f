"""The iteration loop, fixed-or-learned constants and the numerical pieces solvers share."""
