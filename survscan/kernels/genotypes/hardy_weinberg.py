"""The exact test of Hardy-Weinberg equilibrium (Wigginton, Cutler and Abecasis 2005).

Given the allele counts, the number of heterozygotes moves in steps of 2. Its chances are found by recurrence from near
the mode, as multiples of the chance there.
"""

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import helper, kernel

_UNDERFLOW = 1e-300  # a relative chance below this is taken as 0
_NEGLIGIBLE_SHARE = 1e-17  # of the observed counts' chance. Smaller terms cannot change the sums.
_TIE_FACTOR = 1 + 1e-9  # two chances this close differ only by rounding error


@kernel
def hardy_weinberg_exact_p(heterozygotes: Integers, minor_copies: Integers, people: Integers, out: Floats) -> None:
    """Find the chance, given the alleles, of genotype counts that are no likelier than those observed.

    All arguments are (variants,), and `people` counts those with a diploid call. `out` is the output, and is 0 where
    the p-value is below about 1e-300.
    """
    for v in range(len(out)):
        minor = minor_copies[v]
        called = people[v]
        mode = minor * (2 * called - minor) // max(2 * called, 1)
        mode += (mode + minor) % 2  # the heterozygotes are odd or even as the minor alleles are

        observed_chance = 1.0
        towards_observed = 2 if heterozygotes[v] > mode else -2
        for hets in range(mode, heterozygotes[v], towards_observed):
            observed_chance *= _chance_ratio(hets, towards_observed, minor, called)
            if observed_chance < _UNDERFLOW:
                observed_chance = 0.0
                break

        total = 1.0
        tail = 1.0 if observed_chance * _TIE_FACTOR >= 1.0 else 0.0
        for step in (2, -2):
            hets = mode
            chance = 1.0
            while observed_chance > 0.0 and chance > _NEGLIGIBLE_SHARE * observed_chance:
                chance *= _chance_ratio(hets, step, minor, called)
                hets += step
                total += chance
                tail += chance if chance <= observed_chance * _TIE_FACTOR else 0.0
        out[v] = tail / total


@helper
def _chance_ratio(hets: int, step: int, minor_copies: int, people: int) -> float:
    """The chance of hets + step heterozygotes, for a step of 2 or −2, over that of `hets`. It is 0 at either end."""
    minor_homozygotes = (minor_copies - hets) // 2
    major_homozygotes = people - hets - minor_homozygotes
    if step > 0:
        return 4.0 * minor_homozygotes * major_homozygotes / ((hets + 1.0) * (hets + 2.0))
    return hets * (hets - 1.0) / (4.0 * (minor_homozygotes + 1.0) * (major_homozygotes + 1.0))
