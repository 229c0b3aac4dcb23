"""The inner loops, compiled by numba, on plain arrays.

A kernel is a compiled function that Python calls. It allocates nothing and checks no bounds, so the caller passes in
every array at the size that the docstring gives. There an "output" is an array that the kernel fills, and "scratch" is
working memory whose contents mean nothing to the caller. `jit` explains how kernels are compiled.

Some habits recur, all for speed:

- Indices are cast to `np.uint64`. For a signed index numba adds a test for negative values, which can also stop a loop
  from being vectorised. Constants that meet an unsigned value are cast too, since numba makes a mixed result signed.
- Where a branch would depend on the genotypes, the processor would often mispredict it. So such loops add a comparison
  to a counter, or use `&` for `and`.
- Loops are unrolled by hand over several sums, so that an addition need not wait for the one before it.

Floating-point addition is not associative, so changing the order of a sum changes the last digits of the results.
"""
