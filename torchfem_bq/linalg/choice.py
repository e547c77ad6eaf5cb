"""Which linear solver serves which system.

Every choice rests on sizes and counts of iterations, and never on the clock, so that a run can be repeated exactly.
"""

# Unknowns up to which a system is factorised, by dimension.
_LARGEST_COUPLED = {2: 1_500_000, 3: 80_000}
_FASTEST_COUPLED = 10_000  # In 3D, Newton's method is faster without a matrix above this.
_LARGEST_SYMMETRIC = {2: 300_000, 3: 12_000}  # A kept factor is then faster than multigrid, its set-up included.

_SLOW = 20  # iterations
_STIFF = 30  # diffusion over inertia at a node


def factorises_coupled(unknowns: float, dim: int, *, steady: bool, slowly: bool = False) -> bool:
    """Whether the system of all fields is faster to factorise, or if `slowly` whether that is feasible at all.

    A steady system in 2D always is, because without a time derivative the iterative solver is less sure.
    """
    largest = _LARGEST_COUPLED[dim] if slowly or dim == 2 else _FASTEST_COUPLED
    return (steady and dim == 2) or unknowns <= largest


def factorises_symmetric(unknowns: int, dim: int, ranks: int) -> bool:
    """Whether a scalar's symmetric matrix, which serves a whole run, is factorised on the CPU rather than iterated.

    A rank keeps a dense column for each unknown that it shares, so on several ranks 2D costs as much as 3D.
    """
    return unknowns <= _LARGEST_SYMMETRIC[dim if ranks == 1 else 3]


def is_slow_for_jacobi(iterations: int) -> bool:
    """Whether a solve took so many iterations that Schwarz or multigrid should take over from Jacobi's method."""
    return iterations > _SLOW


def is_stiff_for_jacobi(diffusion: float, inertia: float) -> bool:
    """Whether diffusion so outweighs inertia at a node that fast diagonalisation beats Jacobi's method."""
    return diffusion > _STIFF * inertia
