"""Solving T = diag(own) + a path's Laplacian, in which `link[t]` joins rows t and t + 1, and the last link is 0.

Links can be 10¹⁰ times `own`. A general solver subtracts them from the diagonal again, and loses as many digits.
"""

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import kernel


@kernel
def factorise_tridiagonal(own: Floats, link: Floats, pivot: Floats, decay: Floats) -> None:
    """T = L diag(pivot) L', with L[t + 1, t] = −link[t]/pivot[t]. `decay` is the running product of those ratios."""
    carried, product = 0.0, 1.0
    for t in range(len(own)):
        held = own[t] + carried
        pivot[t], decay[t] = held + link[t], product
        carried = held * link[t] / pivot[t]
        product = product * link[t] / pivot[t] if link[t] > 0.0 else 1.0


@kernel
def solve_tridiagonal(link: Floats, pivot: Floats, values: FloatMatrix) -> None:
    """Replace each column of `values` by T⁻¹ times it."""
    last = len(pivot) - 1
    for t in range(last):
        ratio = link[t] / pivot[t]
        for j in range(values.shape[1]):
            values[t + 1, j] += ratio * values[t, j]
    for t in range(last, -1, -1):
        for j in range(values.shape[1]):
            values[t, j] = (values[t, j] + link[t] * values[min(t + 1, last), j]) / pivot[t]
