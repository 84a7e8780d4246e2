"""What held-out metrics say of a model, in words: where it stands, and what is likely to help."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..measures.metrics import ERRORS
from ..models.estimator import Estimator

BASELINES = {"baseline": "popularity", "recent": "recent popularity"}
LABELS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "deviance": "Poisson deviance",
    "huber": "Huber loss",
    "precision": "Precision@{k}",
    "recall": "Recall@{k}",
    "map": "MAP@{k}",
    "ndcg": "NDCG@{k}",
    "coverage": "Coverage@{k}",
}
_MANY_COLD = 0.3  # of the test entries


class BesideBaseline(NamedTuple):
    """A metric of the model, and that of one baseline."""

    metric: str
    rival: str  # in words
    ours: float
    theirs: float
    noise: float  # two standard errors of the difference, if the two figures were independent

    @property
    def lead(self) -> float:
        return self.theirs - self.ours if self.metric in ERRORS else self.ours - self.theirs

    @property
    def words(self) -> str:
        if abs(self.lead) > self.noise:
            return f"{'beats' if self.lead > 0 else 'loses to'} {self.rival} ({self.theirs:.3g})"
        side = "ahead of" if self.lead > 0 else "behind" if self.lead else "level with"
        return f"is {side} {self.rival} ({self.theirs:.3g}{', within the noise' * bool(self.lead)})"


def label(name: str, metrics: Mapping[str, float]) -> str:
    return LABELS[name].format(k=metrics.get("k", "k"))


def rival_name(model: Estimator, name: str, rival: str) -> str:
    if name not in ERRORS:
        return BASELINES[rival]
    return "biases alone" if model._formulation.has_users and model._fitted.entries else "the mean"


def beside_baselines(model: Estimator, metrics: Mapping[str, float]) -> list[BesideBaseline]:
    """By the error that the model is fitted for, if it has one, and by NDCG."""
    found = []
    for name in (model._formulation.loss_type.metric, "ndcg"):
        for rival in BASELINES:
            if name in metrics and (key := f"{rival}_{name}") in metrics:
                noise = 2 * math.hypot(metrics.get(f"{name}_se", 0), metrics.get(f"{key}_se", 0))
                found.append(
                    BesideBaseline(name, rival_name(model, name, rival), metrics[name], metrics[key], noise)
                )
    return found


def shortfalls(model: Estimator, metrics: Mapping[str, float]) -> dict[str, str]:
    """A warning for each metric on which a baseline is ahead. It names the one that is furthest ahead."""
    behind = sorted(
        (each for each in beside_baselines(model, metrics) if each.lead < 0), key=lambda each: -each.lead
    )
    said = {}
    for name, each in {each.metric: each for each in behind}.items():
        doubt = ", which is within the noise" * (-each.lead <= each.noise)
        figures = f"{label(name, metrics)} is {each.ours:.3g} against {each.theirs:.3g}{doubt}"
        said[name] = f"The model is below a baseline, {each.rival}: {figures}. {remedy(model, name, metrics)}"
    return said


def remedy(model: Estimator, name: str, metrics: Mapping[str, float]) -> str:
    """The likeliest one, for a model that falls short on this metric."""
    fitted, cold = model._fitted, metrics.get("cold_cells", 0) / (metrics.get("cells") or 1)
    drifts = metrics.get("recent_ndcg", 0) > 1.1 * metrics.get("baseline_ndcg", math.inf)
    if name not in ERRORS and not model._formulation.loss_type.is_ranking:
        return "Ratings say how much users like items, not which they pick. For lists, use ImplicitMF."
    if name not in ERRORS and drifts and not fitted.recency:
        return 'What is in demand changes with time, so give half_life="auto".'
    if name not in ERRORS and drifts and model.get_params()["half_life"] != "auto":
        return 'The half-life may not suit the data, so give half_life="auto".'
    if cold >= _MANY_COLD and model._formulation.has_users:
        return (
            f"{cold:.0%} of the test entries have a user or an item that training lacked, "
            "so give features, or update the model more often."
        )
    return "Search the rank and the settings with tune."
