"""Judging fitted models: evaluation, rank choice and reports."""
