"""The slow, obvious twin of the rank test: every pair of people written out, as in Dai et al. (2017)."""

import numpy as np
from scipy import linalg, optimize, special, stats


def smoothed_ranks(trait, index, weights):
    """Equation 5, and the same sums without the sign. The index is in bandwidths."""
    kernel = np.exp(-0.5 * np.subtract.outer(index, index) ** 2)
    return (np.sign(np.subtract.outer(trait, trait)) * kernel) @ weights, kernel @ weights


def coefficients(trait, design, bandwidth, weights, start):
    """The maximum of equation 4, for an index whose winsorised standard deviation is 1."""
    trimmed = design.clip(*np.quantile(design, [0.01, 0.99], axis=0, method="nearest"))
    higher = np.greater.outer(trait, trait) * np.outer(weights, weights)

    def loss(alpha):
        index = design @ alpha / (trimmed @ alpha).std()
        return -np.sum(higher * special.ndtr(np.subtract.outer(index, index) / bandwidth)) / len(trait)

    best = optimize.minimize(loss, start, method="BFGS").x
    return best / (trimmed @ best).std()


def fitted(trait, design, bandwidth):
    """α and the bandwidth on its scale, which narrows twice with the range between the index's quartiles."""
    ones, narrow = np.ones(len(trait)), bandwidth
    alpha = coefficients(trait, design, bandwidth, ones, np.ones(design.shape[1]) / design.std(axis=0))
    for _ in range(2):
        narrow = bandwidth * min(1, stats.iqr(design @ alpha, scale="normal"))
        alpha = coefficients(trait, design, narrow, ones, alpha)
    return alpha, narrow


def perturbed(trait, design, family, bandwidth, count, seed):
    """R, and a row of V∘R* for each perturbation. Both are over the mean number of neighbours."""
    ones, rng, rows = np.ones(len(trait)), np.random.default_rng(seed), []
    alpha, bandwidth = fitted(trait, design, bandwidth)
    residuals, total = smoothed_ranks(trait, design @ alpha / bandwidth, ones)
    for _ in range(count):
        v = rng.exponential(size=family.max() + 1)
        index = design @ coefficients(trait, design, bandwidth, v[family], alpha) / bandwidth
        rows.append(v[family] * smoothed_ranks(trait, index, v[family])[0] / v.mean() ** 2)
    return residuals / total.mean(), np.array(rows) / total.mean()


def default_statistic(g, trait, design, index, relatedness, changes):
    """U and Σ as docs/rank.md defines them, for centred genotypes."""
    n, ones = len(trait), np.ones(len(trait))
    signed, total = smoothed_ranks(trait, index, ones)
    residuals, squares = signed / total.mean(), (signed / total) ** 2
    near, people = (smoothed_ranks(trait, index / 2, x)[1] for x in (squares, ones))
    spread = total * np.sqrt((near + 5 * squares.mean()) / (people + 5))
    spread /= np.sqrt(np.mean(spread**2))
    z, pairs = residuals / spread, relatedness - np.eye(n)
    share = max(0, z @ pairs @ z / np.mean(z**2) / np.sum(pairs**2)) if pairs.any() else 0
    working, x = (np.eye(n) + share * pairs) * np.outer(spread, spread), np.column_stack([ones, design])
    knots = np.quantile(index, np.linspace(0.01, 0.99, min(n // 50, 12)), method="nearest")
    x = linalg.orth(np.column_stack([x, index[:, None].clip(knots[:-1], knots[1:])]), 1e-9)
    project = np.eye(n) - x @ np.linalg.solve(x.T @ working @ x, x.T @ working)
    left, draws = residuals @ project, (changes - changes.mean(axis=0)) @ project
    score, covariance = g.T @ left, g.T @ project.T @ working @ project @ g * (left @ left) / (n - x.shape[1])
    draws = draws @ g * np.sqrt(left @ relatedness @ left / np.sum(draws @ relatedness * draws))
    skew, kurtosis = (np.mean((left / left.std()) ** k) for k in (3, 4))
    z, effective = score / np.sqrt(covariance.diagonal()), np.sum(g**2, axis=0) ** 2 / np.sum(g**4, axis=0)
    rise = z * skew * np.sum(g**3, axis=0) / np.sum(g**2, axis=0) ** 1.5
    rise += (z**2 - 1) * (kurtosis - 1 - skew**2) / (2 * effective)
    excess = 1 - covariance.diagonal() * (1 + rise.clip(min=0)) / np.sum(draws**2, axis=0)
    draws *= np.sqrt(excess.clip(min=0) * effective / (effective + 10 * kurtosis))
    return score, covariance + draws.T @ draws
