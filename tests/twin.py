"""The slow, obvious twin of the scan: every risk set written out, and the n × n information formed."""

import mpmath
import numpy as np
from scipy import optimize


def shares(predictor, time, event, entry, stratum, efron):
    """A row for each event: every person's share of its risk."""
    rows = []
    for group, when in sorted(set(zip(stratum[event], time[event], strict=True))):
        at_risk = (stratum == group) & (entry < when) & (when <= time)
        tied = at_risk & event & (time == when)
        risk = np.exp(np.where(at_risk, predictor - predictor[at_risk].max(), -np.inf))
        for k in range(tied.sum()):
            weights = risk * (1 - efron * tied * k / tied.sum())
            rows.append(weights / weights.sum())
    return np.array(rows)


def null_fit(design, time, event, entry=None, stratum=None, efron=True):
    """The coefficients, the expected events, and the covariance of the residuals with the covariates projected out."""
    entry = np.full(len(time), -np.inf) if entry is None else entry
    stratum = np.zeros(len(time)) if stratum is None else stratum
    beta = np.zeros(design.shape[1])
    for _ in range(300):
        share = shares(design @ beta, time, event, entry, stratum, efron)
        mu = share.sum(axis=0)
        information = np.diag(mu) - share.T @ share
        cross = information @ design
        step = np.linalg.solve(design.T @ cross, design.T @ (event - mu))
        change = np.abs(design @ step).max()
        if change < 1e-9:
            return beta, mu, information - cross @ np.linalg.solve(design.T @ cross, cross.T)
        beta += step / max(1, change / 2)
    raise AssertionError("the twin did not converge")


def centre(genotypes):
    return np.nan_to_num(genotypes - np.nanmean(genotypes, axis=0))


def score_tests(genotypes, design, time, event, **layout):
    """Each variant's score and variance, and the expected events."""
    _, mu, covariance = null_fit(design, time, event, **layout)
    g = centre(genotypes)
    return g.T @ (event - mu), np.sum(g * (covariance @ g), axis=0), mu


def saddlepoint_log_p(z, g, mu):
    """Twice the tail on the side of z, with the cumulant function summed person by person."""
    g = np.sign(z) * (g - np.average(g, weights=mu))
    x = abs(z) * np.sqrt(mu @ g**2)
    t = optimize.brentq(lambda t: mu @ (g * np.expm1(t * g)) - x, 0, 200, xtol=1e-14)
    w = np.sqrt(2 * (t * x - mu @ (np.expm1(t * g) - t * g)))
    v = t * np.sqrt(mu @ (g**2 * np.exp(t * g)))
    return float(mpmath.log(2 * mpmath.ncdf(-(w + np.log(v / w) / w))))
