"""Labelled statistics: errors, covariances, resampling and p-values."""
