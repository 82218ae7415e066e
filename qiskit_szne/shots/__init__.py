"""Measured samples, their variances, and how shots are shared among bases and levels."""
