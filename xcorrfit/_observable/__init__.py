"""The duck array that carries errors, its sources and its rules."""
