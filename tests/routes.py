"""Which row solver, and which kind of prior, a fit takes."""

import contextlib

import pytest

from factorcd.solve import shards
from factorcd.solve.jobs import Update

EXPLICIT = {"block": "Exact", "coordinate": "Coordinates", "gradient": "ProximalGradient", "cg": "ExplicitCG"}


@contextlib.contextmanager
def routes_taken():
    """A set that gains (solver, prior) for each update of a mode. They are chosen on the client."""
    taken, map_ = set(), shards.Shards.map

    def spy(self, job, *args):
        if isinstance(job, Update):
            problem, solver = job.problem, EXPLICIT[job.problem.update]
            if problem.typical is not None:
                solver = "WhitenedCG"
            elif problem.inverse is not None:
                solver = "SharedInverse"
            elif self.shared and solver == "Coordinates" and not problem.penalty.by_count:
                solver = "SharedHALS"
            taken.add((solver, job.learned or ("by count" if problem.penalty.by_count else "given")))
        return map_(self, job, *args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shards.Shards, "map", spy)
        yield taken
