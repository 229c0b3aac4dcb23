"""The slow, obvious twin of the scan: every risk set written out, and the n × n information formed."""

import mpmath
import numpy as np
from scipy import integrate, optimize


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


def kinship_factor(residuals, covariance, phi):
    """What relatives add to a score's variance, over what they add to the model's variance of it."""
    return (residuals @ phi @ residuals / (residuals @ residuals)) / (np.vdot(phi, covariance) / np.trace(covariance))


def efficient_scores(genotypes, design, time, event, entry=None, stratum=None, efron=True):
    """Each person's share of each column's Cox score, event by event, less its regression on the covariates'."""
    entry = np.full(len(time), -np.inf) if entry is None else entry
    stratum = np.zeros(len(time)) if stratum is None else stratum
    share = shares(design @ null_fit(design, time, event, entry, stratum, efron)[0], time, event, entry, stratum, efron)
    both, out = np.column_stack([design, genotypes]), 0
    for (group, when), risk in zip(sorted(zip(stratum[event], time[event], strict=True)), share, strict=True):
        tied = event & (stratum == group) & (time == when)
        out = out + (tied / tied.sum() - risk)[:, None] * (both - risk @ both)
    information, p = both.T @ (np.diag(share.sum(axis=0)) - share.T @ share) @ both, design.shape[1]
    return out[:, p:] - out[:, :p] @ np.linalg.solve(information[:p, :p], information[:p, p:])


class Odds:
    """Proportional odds with the logarithm of every jump as a parameter, and the full information matrix."""

    def __init__(self, time, event, stratum=None):
        stratum = np.zeros(len(time)) if stratum is None else stratum
        groups, times = np.array(sorted(set(zip(stratum[event], time[event], strict=True)))).T
        self.event, self.passed = event, (stratum[:, None] == groups) & (time[:, None] >= times)
        self.own = self.passed & (time[:, None] == times) & event[:, None]

    def at(self, design, parameters):
        """The log-likelihood, each person's scores, and the information. The coefficients come first."""
        p, trials = design.shape[1], 1 + self.event
        predictor, log_jumps = design @ parameters[:p], parameters[p:]
        parts = self.passed * np.exp(predictor[:, None] + log_jumps)
        odds = parts.sum(axis=1)
        value = self.event @ predictor + (self.own @ log_jumps).sum() - trials @ np.log1p(odds)
        slopes = np.column_stack([design * odds[:, None], parts]) / (1 + odds)[:, None]
        scores = np.column_stack([design * self.event[:, None], self.own]) - trials[:, None] * slopes
        upper = design.T @ (trials[:, None] * slopes)
        second = np.vstack([upper, np.column_stack([upper[:, p:].T, np.diag(trials @ slopes[:, p:])])])
        return value, scores, second - slopes.T @ (trials[:, None] * slopes)

    def fit(self, design, beta=None):
        """All the parameters; with `beta`, only the jumps are fitted."""
        p = design.shape[1]
        parameters = np.append(np.zeros(p) if beta is None else beta, -np.log(self.passed.sum(axis=0)))
        free = slice(0 if beta is None else p, None)
        for _ in range(200):
            _, scores, information = self.at(design, parameters)
            step = np.linalg.solve(information[free, free], scores.sum(axis=0)[free])
            parameters[free] += step / max(1, np.abs(step).max())
            if np.abs(step).max() < 1e-10:
                return parameters
        raise AssertionError("the twin did not converge")

    def score_tests(self, genotypes, design):
        """The columns' scores, their covariance, and each person's efficient scores."""
        m = genotypes.shape[1]
        _, scores, information = self.at(np.column_stack([genotypes, design]), np.append(np.zeros(m), self.fit(design)))
        slopes = np.linalg.solve(information[m:, m:], information[m:, :m])
        covariance = information[:m, :m] - information[:m, m:] @ slopes
        return scores[:, :m].sum(axis=0), covariance, scores[:, :m] - scores[:, m:] @ slopes


def mixture_tail(x, eigenvalues):
    """P(Σ λχ² > x) by Imhof's integral, whose oscillating end is left to a rule for Fourier integrals."""
    weights, x = eigenvalues[eigenvalues > 1e-11 * eigenvalues.max()] / eigenvalues.max(), x / eigenvalues.max()
    weights, repeats = np.unique(weights, return_counts=True)

    def part(u):
        return np.exp(-0.5 * (repeats @ np.log(1 - 1j * weights * u))) / u

    start = integrate.quad(lambda u: (part(u) * np.exp(-0.5j * x * u)).imag, 0, 1, limit=500)[0]
    cosine = integrate.quad(lambda u: part(u).imag, 1, np.inf, weight="cos", wvar=x / 2, epsabs=1e-10)[0]
    sine = integrate.quad(lambda u: part(u).real, 1, np.inf, weight="sin", wvar=x / 2, epsabs=1e-10)[0]
    return 0.5 + (start + cosine - sine) / np.pi


def westfall_young(observed, resampled):
    """Empirical, single-step and step-down P, from P with a row a resample. One that is missing counts as the last."""
    resampled, own = np.nan_to_num(resampled, nan=np.inf), np.nan_to_num(observed, nan=np.inf)
    empirical, single = (resampled <= own).sum(axis=0), (resampled.min(axis=1)[:, None] <= own).sum(axis=0)
    among_the_rest = np.array([(resampled[:, own >= p].min(axis=1) <= p).sum() for p in own])
    stepped = [among_the_rest[own <= p].max() for p in own]
    return np.where(np.isnan(observed), np.nan, (1 + np.array([empirical, single, stepped])) / (1 + len(resampled)))
