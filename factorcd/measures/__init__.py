"""Metrics, top-N scoring and diagnostics, on plain factors."""
