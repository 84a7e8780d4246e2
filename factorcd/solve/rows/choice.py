"""Which solver a mode's rows get."""

from collections.abc import Sequence

from ...errors import InputError
from ...penalties import Penalty
from .converged import ConvergedCG
from .explicit import Coordinates, Exact, ExplicitCG, ProximalGradient
from .poisson import Multiplicative, Newton
from .problem import RowPrior, RowProblem
from .shared import SharedHALS, SharedInverse
from .solver import Method, RowSolver, Structure
from .subspace import Subspace
from .whitened import WhitenedCG

# For each value of `update`: its shortcuts, and last the solver that suits every problem.
SOLVERS: dict[str, tuple[type[RowSolver], ...]] = {
    "block": (SharedInverse, ConvergedCG, Exact),
    "coordinate": (SharedHALS, Coordinates),
    "gradient": (ProximalGradient,),
    "cg": (WhitenedCG, ExplicitCG),
    "subspace": (Subspace,),
}
POISSON_SOLVERS: dict[str, type[RowSolver]] = {"multiplicative": Multiplicative, "block": Newton}


def choose_solver(
    problem: RowProblem, structure: Structure, method: Method, seed: Sequence[int]
) -> RowSolver:
    if problem.counts:
        default = Newton if problem.prior.penalty.simplex else Multiplicative
        return POISSON_SOLVERS.get(method.update, default)(problem, structure, method, seed)
    update = _automatic(problem.prior, structure, method) if method.update == "auto" else method.update
    solver = next(each for each in SOLVERS[update] if each.suits(problem, structure, method))
    return solver(problem, structure, method, seed)


def check_update(update: str, penalty: Penalty) -> None:
    if update in SOLVERS and (reason := SOLVERS[update][-1].refusal(penalty)):
        raise InputError(f'update="{update}" {reason}. Give update="block", "gradient" or "auto".')


def _automatic(prior: RowPrior, structure: Structure, method: Method) -> str:
    if prior.penalty.group or prior.penalty.simplex:
        return "block"
    if not prior.penalty.is_quadratic or method.order.rule != "cyclic":
        return "coordinate"
    if structure.alone:
        return "block"  # a single sweep is then the whole answer
    return "cg" if structure.costly and prior.covariance_form != "full" else "block"
