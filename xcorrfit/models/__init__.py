"""Predefined fit models."""
