"""Thin estimators over the engine."""
