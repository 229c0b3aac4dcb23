"""Studies of haplotypes, and the likelihood of Zeng et al. (2006) written out in full for a general optimiser."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize

from tests.studies import write_genotypes, write_table

# The paper's haplotypes in XRCC1.
XRCC1 = dict(
    zip(
        ("00100", "00110", "01001", "01100", "01110", "10110", "11001", "11100", "11110"),
        (0.012, 0.158, 0.096, 0.063, 0.012, 0.227, 0.276, 0.148, 0.008),
        strict=True,
    )
)


def spelled(bits):
    return bits.replace("0", "G").replace("1", "A")


def draw_pairs(rng, frequencies, people, rho):
    """Each person's two haplotypes, by number, and their genotypes."""
    pairs = rng.choice(len(frequencies), (2, people), p=list(frequencies.values()))
    pairs[1] = np.where(rng.random(people) < rho, pairs[0], pairs[1])
    return pairs, np.array([list(map(int, bits)) for bits in frequencies])[pairs].sum(axis=0)


def write_cohort(table, genotypes, prefix="cohort", **properties):
    """Only people with a call are in the fileset."""
    ids, typed = np.array([f"p{i}" for i in range(len(table))]), ~np.isnan(genotypes).all(axis=1)
    variants = genotypes.shape[1]
    alleles = {"allele_1": ["A"] * variants, "allele_2": ["G"] * variants, "bp_position": range(1, variants + 1)}
    write_genotypes(prefix, genotypes[typed], iid=ids[typed], **{"chromosome": ["1"] * variants} | alleles | properties)
    write_table(f"{prefix}.pheno", table.assign(IID=ids))
    return ["--bfile", prefix, "--pheno", f"{prefix}.pheno", "--time", "time", "--event", "event"]


def box_cox(r):
    return lambda x: (((1 + x) ** r - 1) / r, (1 + x) ** (r - 1))


def logarithmic(r):
    return lambda x: (np.log(1 + r * x) / r, 1 / (1 + r * x))


@dataclass
class Direct:
    beta: np.ndarray
    covariance: np.ndarray
    frequency: np.ndarray
    rho: float
    log_likelihood: float

    @property
    def se(self):
        return np.sqrt(self.covariance.diagonal())


def maximise(table, genotypes, haplotypes, design, transform, inbreeding=True):
    """`design(first, second, person, time)` gives the terms for a pair of haplotypes; `transform` gives Q and Q'."""
    pairs = list(product(range(len(haplotypes)), repeat=2))
    first, second = np.array(pairs).T
    bits = np.array([list(map(int, one)) for one in haplotypes])
    fits = ((genotypes[:, None] == bits[first] + bits[second]) | np.isnan(genotypes)[:, None]).all(axis=2)
    table = pd.DataFrame({"stratum": 0, "entry": -1, "offset": 0, **table})
    jumps = table[table.event == 1].groupby(["stratum", "time"]).size()
    stratum, time = (jumps.index.get_level_values(k).to_numpy() for k in range(2))
    people = list(table.itertuples())
    at_risk = np.array([(stratum == x.stratum) & (time > x.entry) & (time <= x.time) for x in people])
    dies = at_risk & np.array([(time == x.time) & (x.event == 1) for x in people])
    terms = np.array(
        [[[design(haplotypes[a], haplotypes[b], x, t) for t in time] for a, b in pairs] for x in people], float
    )
    count, died, offset = terms.shape[3], table.event.to_numpy()[:, None], table.offset.to_numpy()[:, None, None]

    def unpack(x):
        frequency = np.exp(np.append(0, x[count + 1 : count + len(haplotypes)]))
        return x[:count], x[count], frequency / frequency.sum(), x[count + len(haplotypes) :]

    def value(x):
        beta, rho, frequency, log_jumps = unpack(x)
        chance = (1 - rho) * frequency[first] * frequency[second] + rho * frequency[first] * (first == second)
        log_hazard = terms @ beta.real + 1j * (terms @ beta.imag) + log_jumps + offset
        q, slope = transform((np.exp(log_hazard) * at_risk[:, None]).sum(axis=2))
        logs = np.where(fits, (log_hazard * dies[:, None]).sum(axis=2) + died * np.log(slope) - q, -1e300)
        top = logs.real.max(axis=1)
        return -(top + np.log(np.exp(logs - top[:, None]) @ chance)).sum()

    def slope(x):
        """By complex steps, which lose no digits."""
        return np.array([value(x + step).imag for step in 1e-20j * np.eye(len(x))]) / 1e-20

    start = np.r_[np.zeros(count + len(haplotypes)), np.log(jumps.to_numpy() / at_risk.sum(axis=0))]
    bounds = [(0, 0.9 * inbreeding) if k == count else (-10, 10) for k in range(len(start))]
    best = optimize.minimize(lambda x: value(x).real, start, jac=slope, bounds=bounds, tol=1e-13, method="SLSQP").x
    free = np.flatnonzero((np.arange(len(best)) != count) | (best[count] > 1e-9))
    at = slope(best)
    hessian = np.array([slope(best + step) - at for step in 1e-6 * np.eye(len(best))[free]])[:, free] / 1e-6
    beta, rho, frequency, _ = unpack(best)
    return Direct(beta, np.linalg.inv(hessian)[:count, :count], frequency, rho, -value(best).real)


def genotype_log_likelihood(genotypes, haplotypes):
    """The most that plain EM reaches under Hardy and Weinberg's proportions, with the frequencies."""
    bits = np.array([list(map(int, one)) for one in haplotypes])
    patterns, counts = np.unique(np.nan_to_num(genotypes, nan=3), axis=0, return_counts=True)
    fits = ((patterns[:, None, None] == bits[:, None] + bits) | (patterns == 3)[:, None, None]).all(axis=3)
    frequency = np.full(len(bits), 1 / len(bits))
    for _ in range(3000):
        partners = fits @ frequency
        frequency = frequency * (counts / (partners @ frequency) @ partners) / counts.sum()
    return counts @ np.log(fits @ frequency @ frequency), frequency
