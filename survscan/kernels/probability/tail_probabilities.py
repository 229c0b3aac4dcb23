"""Tail probabilities: those of the normal and chi-square distributions, and the saddlepoint tails of scores.

The first two are here because importing them from scipy costs more than a small scan.

A score is Σ g × residual over people, who are in groups that share a centred genotype g. K(t) is its cumulant
generating function, and k0, k1 and k2 stand for K, K' and K''. There is a K for each of three models of the residuals.
A saddlepoint tail is given as a deviate: the positive z whose upper normal tail is the score's tail on the observed
side. It is infinite if no score is so extreme, and NaN if the search fails. The score must not be 0.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper, kernel

_NORMAL_DENSITY_AT_0 = 1 / math.sqrt(2 * math.pi)
_CHERNOFF_V = _NORMAL_DENSITY_AT_0  # the v at which the saddlepoint tail φ(w)/v is Chernoff's bound, exp(−w²/2)
_MAX_SADDLEPOINT_STEPS = 500

_TABLE_STEPS = 128  # of a table of cumulants, from 0 to infinity on each side
_TABLE_MIDPOINT = 2.0  # the argument that half of those steps reach
# The figures that such a table has for each node.
_K0 = 0
_K1 = 1
_K2 = 2
_FIGURES_PER_NODE = 3


# The normal and chi-square distributions


@helper
def two_sided_normal_log_p(z: float) -> float:
    """log P(|Z| > |z|) for a standard normal Z, at any z."""
    x = abs(z) / math.sqrt(2.0)
    if x < 0.5:
        return math.log1p(-math.erf(x))
    if x < 25.0:
        return math.log(math.erfc(x))
    y = 0.5 / (x * x)  # erfc is about to underflow, so use the series of Abramowitz and Stegun 7.1.23
    series = y * (-1.0 + y * (3.0 + y * (-15.0 + y * (105.0 - 945.0 * y))))
    return -x * x - math.log(x * math.sqrt(math.pi)) + math.log1p(series)


@kernel
def normal_log_tails(z: Floats, out: Floats) -> None:
    """Set out[i] to log P(|Z| > |z[i]|). Both arrays have one length."""
    for i in range(len(z)):
        out[i] = two_sided_normal_log_p(z[i])


@kernel
def normal_deviates(log_p: Floats, out: Floats) -> None:
    """Set out[i] to the z with log P(Z > z) = log_p[i]. Both arrays have one length.

    The start is the rational function of t = √(−2 log p) in Abramowitz and Stegun 26.2.23. One step of Halley's method
    then leaves an error below 1e-10.
    """
    for i in range(len(log_p)):
        is_positive = log_p[i] < -math.log(2.0)
        log_smaller_tail = log_p[i] if is_positive else math.log(-math.expm1(log_p[i]))
        t = math.sqrt(-2.0 * log_smaller_tail)
        z = t
        if t < math.inf:
            z -= (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
            z = abs(z)
            log_tail = two_sided_normal_log_p(z) - math.log(2.0)
            hazard = _NORMAL_DENSITY_AT_0 * math.exp(-z * z / 2 - log_tail)
            excess = log_tail - log_smaller_tail
            z += excess / (hazard + excess * (hazard - z) / 2)
        out[i] = z if is_positive else -z


@kernel
def chi_square_log_tail(x: float, df: float) -> float:
    """log P(χ² > x), for any positive degrees of freedom.

    This is the incomplete gamma function with the shape a = df/2, at y = x/2. It is found by the series of Abramowitz
    and Stegun 6.5.29 for a small y, and otherwise by their continued fraction 6.5.31, each from its last term back.
    """
    if x <= 0.0:
        return 0.0
    a = df / 2
    y = x / 2
    log_prefactor = a * math.log(y) - y - math.lgamma(a)
    term_count = 100 + int(12 * math.sqrt(a))
    later_terms = 0.0
    if y < a + 1:
        for k in range(term_count, 0, -1):
            later_terms = (1 + later_terms) * y / (a + k)
        return math.log1p(-math.exp(log_prefactor) * (1 + later_terms) / a)
    for k in range(term_count, 0, -1):
        later_terms = k * (k - a) / (y + 2 * k + 1 - a - later_terms)
    return log_prefactor - math.log(y + 1 - a - later_terms)


# The saddlepoint, for any cumulant generating function


class _Cumulants(NamedTuple):
    """K, K' and K'' at one argument."""

    k0: float
    k1: float
    k2: float


def _deviate_function(
    cumulants_at: Callable[[float, float, Floats, Any], _Cumulants],
) -> Callable[[float, Floats, Any], float]:
    """Make the helper that turns a score into its deviate, for one model of the residuals.

    `cumulants_at(t, sign, genotype, model)` gives the cumulants for g = sign × genotype, so that the score can be taken
    as positive. The deviate is Barndorff-Nielsen's r* = w + log(v/w)/w, where w = √(2(tx − K(t))) and v = t√K''(t), at
    the t for which K'(t) is the score x.
    """

    def deviate(score: float, genotype: Floats, model: Any) -> float:
        x = abs(score)
        sign = 1.0 if score > 0 else -1.0
        low = 0.0
        high = math.inf
        variance = cumulants_at(0.0, sign, genotype, model).k2
        t = min(x / variance, 1.0)
        for _ in range(_MAX_SADDLEPOINT_STEPS):
            k0, k1, k2 = cumulants_at(t, sign, genotype, model)
            if k2 == 0.0 and k1 <= x:
                return math.inf
            step = (x - k1) / k2
            if (abs(step) < 1e-11 * t or abs(x - k1) < 1e-14 * x) and math.isfinite(k2):
                w = math.sqrt(2.0 * (t * x - k0))
                # At the most extreme possible score K'' vanishes and r* with it, but Chernoff's bound still holds.
                v = max(t * math.sqrt(k2), min(w, _CHERNOFF_V))
                return w + math.log(v / w) / w
            if k1 < x:
                low = t
            else:
                high = t
            if high - low < 1e-11 * t:  # rounding error in K' is all that is left
                x = k1
            elif k1 < 2.0 * x and low < t + step < min(high, 2.0 * t):
                t += step
            else:  # Newton's step crawls down an exponential and overshoots on a plateau, so bisect or double there
                t = min(0.5 * (low + high), 2.0 * t)
        return math.nan

    return helper(deviate)


# Events as Poisson or binomial counts


class _EventCounts(NamedTuple):
    """One variant's rows of the arguments of `event_count_deviates`."""

    expected: Floats
    chance: Floats


@helper
def _event_count_cumulants(t: float, sign: float, genotype: Floats, model: _EventCounts) -> _Cumulants:
    """A group with μ expected events adds μ(e^{tg} − 1 − tg) to K if it is Poisson.

    If it is binomial with the chance p, it adds (μ/p) log(1 − p + p e^{tg}) − μtg.
    """
    k0 = k1 = k2 = 0.0
    for j in range(len(genotype)):
        expected = model.expected[j]
        p = model.chance[j]
        g = sign * genotype[j]
        if expected > 0.0 and p == 0.0:
            growth = math.expm1(t * g)
            k0 += expected * (growth - t * g)
            k1 += expected * g * growth
            k2 += expected * g * g * math.exp(t * g)
        elif expected > 0.0:
            trials = expected / p
            if g > 0.0:  # count failures, so that nothing overflows
                p = 1.0 - p
                g = -g
            growth = math.expm1(t * g)
            k0 += trials * (math.log1p(p * growth) - p * t * g)
            k1 += trials * p * (1.0 - p) * g * growth / (1.0 + p * growth)
            k2 += trials * p * (1.0 - p) * g * g * math.exp(t * g) / (1.0 + p * growth) ** 2
    return _Cumulants(k0, k1, k2)


_event_count_deviate = _deviate_function(_event_count_cumulants)


@kernel
def event_count_deviates(
    score: Floats, genotype: FloatMatrix, expected: FloatMatrix, chance: FloatMatrix, out: Floats
) -> None:
    """Find the deviate of each score Σ g (N − μ), where each group's events N are an independent count.

    Args:
        score: (variants,).
        genotype: (variants, groups), g. Each row must have both signs. The groups may be in any order.
        expected: (variants, groups), μ.
        chance: (variants, groups), the chance of an event in a binomial count, or 0 for a Poisson count.
        out: output, (variants,).
    """
    for v in range(len(score)):
        out[v] = _event_count_deviate(score[v], genotype[v], _EventCounts(expected[v], chance[v]))


# Residuals drawn from a discrete distribution, plus normal noise


class _DrawnResiduals(NamedTuple):
    """The arguments of `drawn_residual_deviates`, with one variant's row of `people`."""

    people: Floats
    distribution: Integers
    points: FloatMatrix
    shares: FloatMatrix
    noise_variances: Floats


@helper
def _drawn_residual_cumulants(t: float, sign: float, genotype: Floats, model: _DrawnResiduals) -> _Cumulants:
    """With s = tg, a group adds people × [log Σ shares × e^{s × points} + noise variance × s²/2] to K."""
    k0 = k1 = k2 = 0.0
    for j in range(len(genotype)):
        people = model.people[j]
        if people > 0.0:
            g = sign * genotype[j]
            points = model.points[model.distribution[j]]
            shares = model.shares[model.distribution[j]]
            noise_variance = model.noise_variances[model.distribution[j]]
            s = t * g
            log_scale = max(s * points[0], s * points[-1], 1.0) - 1.0  # taken out, so that nothing overflows
            # The shares add up to 1, and the points have the mean 0. So the first two sums need only the change in each
            # share, which keeps their digits at a small s.
            total_change = 0.0
            first_moment = 0.0
            second_moment = 0.0
            for k in range(len(points)):
                if shares[k] == 0.0:
                    break
                change = shares[k] * math.expm1(s * points[k] - log_scale)
                total_change += change
                first_moment += change * points[k]
                second_moment += (shares[k] + change) * points[k] ** 2
            tilted_mean = first_moment / (1.0 + total_change)
            k0 += people * (log_scale + math.log1p(total_change) + noise_variance * s * s / 2)
            k1 += people * g * (tilted_mean + noise_variance * s)
            k2 += people * g * g * (second_moment / (1.0 + total_change) - tilted_mean * tilted_mean + noise_variance)
    return _Cumulants(k0, k1, k2)


_drawn_residual_deviate = _deviate_function(_drawn_residual_cumulants)


@kernel
def drawn_residual_deviates(
    score: Floats,
    genotype: FloatMatrix,
    people: FloatMatrix,
    distribution: Integers,
    points: FloatMatrix,
    shares: FloatMatrix,
    noise_variances: Floats,
    out: Floats,
) -> None:
    """Find the deviate of each score, where each person's residual is a draw from some points, plus normal noise.

    Args:
        score: (variants,).
        genotype, people: (variants, groups), each group's g and its number of people.
        distribution: (groups,), the distribution that each group draws from.
        points, shares: (distributions, points), the values in increasing order, and their probabilities. The mean must
            be 0. A short row repeats its last point, with shares of 0.
        noise_variances: (distributions,).
        out: output, (variants,).
    """
    for v in range(len(score)):
        model = _DrawnResiduals(people[v], distribution, points, shares, noise_variances)
        out[v] = _drawn_residual_deviate(score[v], genotype[v], model)


# Residuals drawn from those of people of like risk


def cumulant_table_nodes() -> Floats:
    """The arguments at which a cumulant generating function is tabulated: closely near 0, and as far as ± 254."""
    steps = np.arange(1 - _TABLE_STEPS, _TABLE_STEPS)
    return _TABLE_MIDPOINT * steps / (_TABLE_STEPS - np.abs(steps))


@helper
def _interpolate_cumulants(table: Floats, s: float) -> _Cumulants:
    """The cumulants at s, from their values at `cumulant_table_nodes`. `table` is (nodes, 3), flattened.

    Between two nodes K' is the cubic that matches K' and K'' at both, and beyond the last node it is a line. The cubic
    starts from the node nearer to 0, so that a tiny s keeps its digits.
    """
    side = 1 if s > 0.0 else -1
    exact_steps = _TABLE_STEPS * abs(s) / (_TABLE_MIDPOINT + abs(s))
    steps = int(exact_steps) if exact_steps < _TABLE_STEPS - 1 else _TABLE_STEPS - 1  # even a NaN stays in the table
    near = _FIGURES_PER_NODE * (_TABLE_STEPS - 1 + side * steps)
    near_node = side * _TABLE_MIDPOINT * steps / (_TABLE_STEPS - steps)
    distance = s - near_node
    k0 = table[near + _K0]
    k1 = table[near + _K1]
    k2 = table[near + _K2]
    quadratic = 0.0  # the coefficients of distance² and distance³ in K'
    cubic = 0.0
    if steps < _TABLE_STEPS - 1:
        far = near + _FIGURES_PER_NODE * side
        far_node = side * _TABLE_MIDPOINT * (steps + 1) / (_TABLE_STEPS - steps - 1)
        per_width = 1.0 / (far_node - near_node)
        mean_slope = (table[far + _K1] - k1) * per_width
        quadratic = (3.0 * mean_slope - 2.0 * k2 - table[far + _K2]) * per_width
        cubic = (k2 + table[far + _K2] - 2.0 * mean_slope) * per_width**2
    return _Cumulants(
        k0=k0 + distance * (k1 + distance * (k2 / 2 + distance * (quadratic / 3 + distance * cubic / 4))),
        k1=k1 + distance * (k2 + distance * (quadratic + distance * cubic)),
        k2=max(k2 + distance * (2 * quadratic + 3 * distance * cubic), 1e-12 * k2),
    )


class _LikeRiskResiduals(NamedTuple):
    """The arguments of `like_risk_deviates`, with one variant's row of `people`."""

    people: Floats
    tables: FloatMatrix
    outliers: FloatMatrix


@helper
def _like_risk_cumulants(t: float, sign: float, genotype: Floats, model: _LikeRiskResiduals) -> _Cumulants:
    """A group adds people × K(tg) from the table of its class.

    An outlying residual r goes to one person of its class at random, and so adds log E e^{tr(g − ḡ)} over that class.
    """
    people, tables, outliers = model
    level_count = len(genotype) // len(tables)
    k0 = k1 = k2 = 0.0
    for risk_class in range(len(tables)):
        first = risk_class * level_count
        stop = first + level_count
        class_size = 0.0
        genotype_sum = 0.0
        for j in range(first, stop):
            if people[j] > 0.0:
                g = sign * genotype[j]
                of_one = _interpolate_cumulants(tables[risk_class], t * g)
                k0 += people[j] * of_one.k0
                k1 += people[j] * g * of_one.k1
                k2 += people[j] * g * g * of_one.k2
                class_size += people[j]
                genotype_sum += people[j] * genotype[j]

        for residual in outliers[risk_class]:
            if residual == 0.0:
                break
            class_mean = genotype_sum / class_size
            log_scale = 0.0  # about the greatest exponent. It is taken out, so that nothing overflows.
            for j in range(first, stop):
                if people[j] > 0.0:
                    log_scale = max(log_scale, t * sign * residual * (genotype[j] - class_mean) - 1.0)
            total_weight = 0.0
            first_moment = 0.0
            second_moment = 0.0
            for j in range(first, stop):
                if people[j] > 0.0:
                    in_score = sign * residual * (genotype[j] - class_mean)
                    weight = people[j] / class_size * math.exp(t * in_score - log_scale)
                    total_weight += weight
                    first_moment += weight * in_score
                    second_moment += weight * in_score * in_score
            tilted_mean = first_moment / total_weight
            k0 = k0 + log_scale + math.log(total_weight)
            k1 += tilted_mean
            k2 += max(second_moment / total_weight - tilted_mean**2, 0.0)
    return _Cumulants(k0, k1, k2)


_like_risk_deviate = _deviate_function(_like_risk_cumulants)


@kernel
def like_risk_deviates(
    score: Floats, genotype: FloatMatrix, people: FloatMatrix, tables: FloatMatrix, outliers: FloatMatrix, out: Floats
) -> None:
    """Find the deviate of each score, where each person's residual is a draw from those of their class of risk.

    Args:
        score: (variants,).
        genotype, people: (variants, classes × levels), each group's g and its number of people, in order of class.
        tables: (classes, nodes × 3): K, K' and K'' of each class's centred residuals, at `cumulant_table_nodes`.
        outliers: (classes, any number), padded with 0: the residuals that are left out of the tables, so that none of
            them is drawn twice.
        out: output, (variants,).
    """
    for v in range(len(score)):
        out[v] = _like_risk_deviate(score[v], genotype[v], _LikeRiskResiduals(people[v], tables, outliers))
