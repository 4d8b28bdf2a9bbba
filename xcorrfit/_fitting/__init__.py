"""Fits: problem, weights, minimum, propagation, quality, result."""
