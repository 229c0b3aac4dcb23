"""The slow, obvious twin of `curves`, from Leclerc (2016), chapter 2. Nothing here uses survscan's code."""

from itertools import product

import mpmath
import numpy as np


def kaplan_meier(time, event, weight, at):
    """Just after each of the times `at`."""
    times = np.unique(time[event])
    drops = [weight[event & (time == t)].sum() / weight[time >= t].sum() for t in times]
    return np.append(1, np.cumprod(1 - np.array(drops)))[times.searchsorted(at, "right")]


def distance(time, event, weight, genotype):
    """Equation 2.3, without those who have no call."""
    time, event, weight, genotype = (x[~np.isnan(genotype)] for x in (time, event, weight, genotype))
    groups = [genotype == g for g in np.unique(genotype)]
    at = np.unique(time[event & (time <= min(time[k].max() for k in groups))])
    pooled = kaplan_meier(time, event, weight, at)
    apart = sum(k.sum() * (kaplan_meier(time[k], event[k], weight[k], at) - pooled) ** 2 for k in groups)
    return apart @ -np.diff(pooled, prepend=1) if len(at) else np.nan


def own_ranges(time, event, weight, genotype):
    """Rows of the survival, on the genotype's curve, from which and down to which each onset lies."""
    ranges = np.full((2, len(time)), np.nan)
    for k in (genotype == g for g in np.unique(genotype[~np.isnan(genotype)])):
        before, after = (kaplan_meier(time[k], event[k], weight[k], time[k] - x) for x in (1e-9, 0))
        tied = event[k] & (np.equal.outer(time[k], time[k]) @ (1 * event[k]) > 1) & (before > after * np.exp(0.02))
        ranges[:, k] = np.where(tied, before, after), after * event[k]
    return ranges


def pair_likelihood(theta, xi, ranges, weight, pairs):
    """Section 2.5.1 for equation 2.5, whose derivatives are taken numerically."""

    def copula(u, v):
        x, y = (abs(mpmath.mpf(w) ** -theta - 1) for w in (u, v))
        return ((x**xi + y**xi) ** (1 / mpmath.mpf(xi)) + 1) ** (-1 / mpmath.mpf(theta))

    def chance(pair):
        high, low = ranges[:, pair].tolist()
        ends = [[(1, a)] + [(-1, b)] * (1e-12 < b < a) for a, b in zip(high, low, strict=True)]
        known = [int(a == b) for a, b in zip(high, low, strict=True)]
        return sum(s * t * mpmath.diff(copula, (u, v), known) for (s, u), (t, v) in product(*ends))

    return sum(
        weight[k].prod() * float(mpmath.log(chance(k))) for k in map(list, pairs) if (ranges[0, k] > 1e-12).all()
    )


def draw_families(rng, family, theta, onset_of, censoring, chance):
    """Table 2.2, for people in the order of their families. `onset_of(u, people)` inverts their curves."""
    member = np.arange(len(family)) - np.searchsorted(family, family)
    time, event, total = np.empty(len(family)), np.empty(len(family), bool), np.zeros(family.max() + 1)
    for j in range(member.max() + 1):
        left = np.flatnonzero(member == j)
        while len(left):
            a = rng.random(len(left)) ** (-theta / (theta * j + 1))
            u = (total[family[left]] * (a - 1) + a) ** (-1 / theta)  # appendix B
            onset, end = onset_of(u, left), censoring(len(left))
            time[left], event[left] = np.minimum(onset, end), onset <= end
            taken = rng.random(len(left)) < chance(time[left], event[left])
            total[family[left[taken]]] += u[taken] ** -theta - 1
            left = left[~taken]
    return time, event
