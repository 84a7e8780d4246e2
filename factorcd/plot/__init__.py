"""Figures of a fit. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .factors import components, top_ids
from .quality import convergence, rank_selection, residuals

__all__ = ["components", "convergence", "rank_selection", "residuals", "top_ids"]
