"""Solving the tridiagonal information T about the baseline of the proportional odds model.

T has a row for each event time. It is a diagonal of weights plus the Laplacian of a path, in which link[t] joins the
rows t and t + 1:

    T[t, t] = weight[t] + link[t − 1] + link[t]        T[t, t + 1] = −link[t]

The last link is 0, as is any between two strata. Links can be 10¹⁰ times the weights. A general solver subtracts them
from the diagonal again, and so loses as many digits. The recurrence here subtracts nothing.
"""

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import kernel


@kernel
def factorise_tridiagonal(weight: Floats, link: Floats, pivot: Floats, decay: Floats) -> None:
    """Factorise T as L diag(pivot) L', where L has a unit diagonal and L[t + 1, t] = −link[t]/pivot[t].

    All arguments are (times,). The outputs are `pivot` and `decay`, which is the product of link/pivot over the rows
    before t, back to the last link of 0.
    """
    from_previous = 0.0  # what eliminating the row before adds to this one's weight
    product = 1.0
    for t in range(len(weight)):
        effective_weight = weight[t] + from_previous
        pivot[t] = effective_weight + link[t]
        decay[t] = product
        from_previous = effective_weight * link[t] / pivot[t]
        product = product * link[t] / pivot[t] if link[t] > 0.0 else 1.0


@kernel
def solve_tridiagonal(link: Floats, pivot: Floats, values: FloatMatrix) -> None:
    """Replace `values`, (times, columns), by T⁻¹ values. `link` and `pivot` are those of `factorise_tridiagonal`."""
    last = len(pivot) - 1
    for t in range(last):
        ratio = link[t] / pivot[t]
        for j in range(values.shape[1]):
            values[t + 1, j] += ratio * values[t, j]
    for t in range(last, -1, -1):
        following = min(t + 1, last)  # the last link is 0, so any row will do for it
        for j in range(values.shape[1]):
            values[t, j] = (values[t, j] + link[t] * values[following, j]) / pivot[t]
