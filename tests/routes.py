"""Which row solver, and which kind of prior, a fit takes."""

import contextlib

import pytest

from factorcd.solve import factorization


@contextlib.contextmanager
def routes_taken():
    """A set that gains (solver, prior) for each update of a mode. They are chosen on the client."""
    taken, choose = set(), factorization.choose_solver

    def spy(problem, *rest):
        solver, prior = choose(problem, *rest), problem.prior
        taken.add(
            (type(solver).__name__, prior.covariance_form or ("by count" if prior.by_count else "given"))
        )
        return solver

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(factorization, "choose_solver", spy)
        yield taken
