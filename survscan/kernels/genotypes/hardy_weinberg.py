"""The exact test of Hardy-Weinberg equilibrium (Wigginton, Cutler and Abecasis 2005)."""

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import helper, kernel

_NEGLIGIBLE = 1e-17
_TIED = 1 + 1e-9  # two chances this close differ by rounding error


@helper
def _ratio(het: int, step: int, minor: int, people: int) -> float:
    """The chance of het + step heterozygotes, for a step of 2 or −2, over that of het. It is 0 at either end."""
    rare = (minor - het) // 2
    common = people - het - rare
    if step > 0:
        return 4.0 * rare * common / ((het + 1.0) * (het + 2.0))
    return het * (het - 1.0) / (4.0 * (rare + 1.0) * (common + 1.0))


@kernel
def hardy_weinberg_exact_p(heterozygotes: Integers, minor_copies: Integers, people: Integers, out: Floats) -> None:
    """The chance, given the alleles, of genotype counts no likelier than these; 0 below about 1e-300."""
    for v in range(len(out)):
        minor, n = minor_copies[v], people[v]
        mode = minor * (2 * n - minor) // max(2 * n, 1)
        mode += (mode + minor) % 2
        observed, step = 1.0, 2 if heterozygotes[v] > mode else -2
        for het in range(mode, heterozygotes[v], step):
            observed *= _ratio(het, step, minor, n)
            if observed < 1e-300:
                observed = 0.0
                break
        total, tail = 1.0, 1.0 if observed * _TIED >= 1.0 else 0.0
        for step in (2, -2):
            het, chance = mode, 1.0
            while observed > 0.0 and chance > _NEGLIGIBLE * observed:
                chance *= _ratio(het, step, minor, n)
                het += step
                total += chance
                tail += chance if chance <= observed * _TIED else 0.0
        out[v] = tail / total
