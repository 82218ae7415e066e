"""Adapters for whatever runs circuits: backends, samplers, estimators and Runtime."""
