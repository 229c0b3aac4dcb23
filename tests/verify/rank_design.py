"""The simulation design of Dai et al. (2017), section 3, and the kernel tests that it sets beside the rank test."""

from functools import cached_property

import numpy as np
from scipy import optimize, special

from survscan.association.variants.variant_results import Tail
from survscan.stats.chi_square_mixtures import ChiSquareMixture
from survscan.study.sets.variant_weights import FrequencyWeights
from tests.pedigrees import FOUNDER, Pedigrees, relatedness
from tests.verify.tools import RankFit, pack

# A couple, their four children with spouses, and the six grandchildren who are studied.
PARENTS = (*[FOUNDER] * 6, *[(0, 1)] * 4, (2, 6), (2, 6), (3, 7), (3, 7), (4, 8), (5, 9))
HOUSEHOLD, KINSHIP = [0, 0, 1, 1, 2, 3], relatedness(PARENTS)[10:, 10:]
FAMILIES, PEOPLE, PERTURBATIONS = 500, 2000, 200
FREQUENCIES = np.array([0.45, 0.4, 0.3, 0.35, 0.2, 0.12, 0.03, 0.1, 0.25, 0.42, 0.38, 0.15, 0.08, 0.006])
ALPHA, SHARED = np.array([1, 0, 0.5, -0.5]), 0.5  # σ²_G and σ²_E, which the paper does not give
TRAITS = ("continuous", "binary", "ordinal")
WEIGHTS = {"flat": FrequencyWeights(), "Beta(1, 5)": FrequencyWeights.beta(1, 5)}
METHODS = ("Default", "`--tail normal`", "LME-SKAT", "GEE-SKAT")
_PEDIGREES = Pedigrees(((PARENTS, FAMILIES),))


def study_rng(trait, dependent, effect, number):
    return np.random.default_rng([8, TRAITS.index(trait), dependent, round(100 * effect), number])


def by_weights(values):
    """A table's cell, with a figure for each of `WEIGHTS`."""
    return "" if np.isnan(values).any() else " / ".join(f"{x:.2f}" for x in values)


class Study:
    """One draw of the people, covariates and trait. With no effect and no dependence, it serves many sets."""

    def __init__(self, rng, trait, dependent=False, effect=0.0, sets=1):
        chosen = np.sort(rng.choice(6 * FAMILIES, PEOPLE, replace=False))
        self.family, self.member = np.divmod(chosen, 6)
        everyone = _PEDIGREES.linked(rng, np.tile(FREQUENCIES, (sets, 1)), 0.5)
        self.genotypes = np.ascontiguousarray(everyone[:, _PEDIGREES.members[0][:, 10:].ravel()[chosen]])
        g = self.genotypes[: len(FREQUENCIES)].astype(float)
        first = rng.integers(0, 2, PEOPLE)
        second, third = 2 * first - 1 - dependent * g[:2] + rng.normal(size=(2, PEOPLE))
        self.x = np.column_stack([first, second, third, second * third + dependent * g.mean(axis=0)])
        shared = rng.normal(size=(FAMILIES, 6)) @ np.linalg.cholesky(KINSHIP).T
        shared += rng.normal(size=(FAMILIES, 4))[:, HOUSEHOLD]
        eta = self.x @ ALPHA - effect * np.log10(FREQUENCIES) @ g + SHARED**0.5 * shared.ravel()[chosen]
        y = rng.exponential(np.exp(eta))
        if trait == "binary":
            y = 1.0 * (rng.random(PEOPLE) < -np.expm1(-np.exp(eta)))
        self.y = 1.0 * np.searchsorted(np.quantile(y, [0.5, 0.8, 0.95]), y) if trait == "ordinal" else y
        self._trait, self._seed = trait, int(rng.integers(1 << 30))

    @cached_property
    def _fit(self):
        return RankFit(self.y, self.x, self.family, perturbations=PERTURBATIONS, seed=self._seed)

    def resampled_p_values(self):
        """Straight from the perturbations, by weights and set."""
        rows = pack(self.genotypes)
        settings = {"tests": ("kernel",), "tail": Tail.NORMAL, "pvalue": "resample"}
        return np.array([self._fit.test_sets(rows, 14, weights, "", **settings)["P"] for weights in WEIGHTS.values()])

    def p_values(self):
        """By weights, method and set. The mixed model is not for binary traits."""
        fit = self._fit
        rows, sets = pack(self.genotypes), np.split(self.genotypes.T.astype(float), len(self.genotypes) // 14, axis=1)
        ours = [
            [fit.test_sets(rows, 14, weights, "", tests=("kernel",), tail=tail)["P"] for tail in reversed(Tail)]
            for weights in WEIGHTS.values()
        ]
        design = np.column_stack([np.ones(PEOPLE), self.x])
        models = _MixedModel(self, design), _EstimatingEquations(self, design, self._trait == "binary")
        theirs = [[[_kernel_p(g, *model(g), w) for g in sets] for model in models] for w in WEIGHTS.values()]
        p = np.concatenate([ours, theirs], axis=1)
        p[:, 2] = np.nan if self._trait == "binary" else p[:, 2]
        return p

    def laid_out(self, values):
        """By family, member and column, with zeros for those who were not sampled."""
        out = np.zeros((FAMILIES, 6, values.size // PEOPLE))
        out[self.family, self.member] = values.reshape(PEOPLE, -1)
        return out

    def correlations(self, share):
        """I + share × (Φ − I) among those who were sampled."""
        present = self.laid_out(np.ones(PEOPLE))
        return np.eye(6) + share * (KINSHIP - np.eye(6)) * present * present.mT


def _kernel_p(g, score, covariance, weigh):
    w = weigh(None, (g.mean(axis=0) / 2).clip(1e-9, 0.5))
    return np.exp(
        ChiSquareMixture.from_covariance(covariance * np.outer(w, w)).exact_log_p(float(np.sum((w * score) ** 2)))
    )


class _MixedModel:
    """famSKAT (Chen et al. 2013): a normal trait, with a polygenic effect whose share is fitted by likelihood."""

    def __init__(self, study, design):
        self._study, self._both = study, np.column_stack([design, study.y])
        self._fit(optimize.minimize_scalar(self._fit, bounds=(0, 0.99), options={"xatol": 1e-3}).x)

    def _fit(self, share):
        root = np.linalg.cholesky(self._study.correlations(share))
        self._whiten = np.linalg.inv(root)
        white = self._white(self._both)
        self._basis = np.linalg.qr(white[:, :-1])[0]
        self._residuals = white[:, -1] - self._basis @ (self._basis.T @ white[:, -1])
        return PEOPLE * np.log(self._residuals @ self._residuals) + 2 * np.log(root.diagonal(0, 1, 2)).sum()

    def _white(self, values):
        return (self._whiten @ self._study.laid_out(values)).reshape(6 * FAMILIES, -1)

    def __call__(self, g):
        white = self._white(g)
        white -= self._basis @ (self._basis.T @ white)
        variance = self._residuals @ self._residuals / (PEOPLE - self._basis.shape[1])
        return white.T @ self._residuals, variance * white.T @ white


class _EstimatingEquations:
    """Wang et al. (2013), with working independence: a linear or logistic mean, and a sandwich over families."""

    def __init__(self, study, design, binary):
        beta, self._study, self._design = np.zeros(design.shape[1]), study, design
        for _ in range(20):
            mean = special.expit(design @ beta) if binary else design @ beta
            self._weighted = design.T * (mean * (1 - mean) if binary else 1)
            self._residuals = study.y - mean
            beta += np.linalg.solve(self._weighted @ design, design.T @ self._residuals)

    def __call__(self, g):
        left = g - self._design @ np.linalg.solve(self._weighted @ self._design, self._weighted @ g)
        by_family = self._study.laid_out(left * self._residuals[:, None]).sum(axis=1)
        return by_family.sum(axis=0), by_family.T @ by_family
