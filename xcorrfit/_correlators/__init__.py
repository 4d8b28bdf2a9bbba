"""Folding, effective masses and the generalised eigenvalue problem."""
