"""The simulation design of Leclerc (2016), section 3.2.5, and the methods that are compared in it."""

from functools import cache

import numpy as np

from survscan.association.variants.variant_results import Tail
from survscan.choices import Variance
from survscan.study.sets.variant_weights import FrequencyWeights
from tests.pedigrees import NUCLEAR, THREE_GENERATIONS, TRIO, Pedigrees, censor
from tests.verify.tools import Fit, pack

FAMILIES = Pedigrees(((TRIO, 40), (NUCLEAR, 40), (THREE_GENERATIONS, 40)))
SIZE, PERMUTATIONS = 10, 2000
VARIANTS = {"rare": ((0.001, 0.1), FrequencyWeights.beta(1, 25)), "common": ((0.15, 0.4), FrequencyWeights())}

_PUBLISHED = {"variance": Variance.UNCENTRED, "tail": Tail.NORMAL}
_PERMUTED = {**_PUBLISHED, "pvalue": "permutation-moments", "resamples": PERMUTATIONS}
METHODS = {  # the model, whether it has the kinship, its imputations, and the test's settings
    "Default, linear": ("copula", True, 0, {}),
    "Default, IBS": ("copula", True, 0, {"ibs": True}),
    "Published, linear": ("copula", True, 50, _PUBLISHED),
    "Published, linear, permuted": ("copula", True, 50, _PERMUTED),
    "Published, IBS, permuted": ("copula", True, 50, {**_PERMUTED, "ibs": True}),
    "Cox with kinship": ("cox", True, 0, {}),
    "Cox without": ("cox", False, 0, {}),
    **{f"{count} imputed": ("copula", True, count, {}) for count in (1, 5, 50)},
}


def draw_sets(rng, kind, sets):
    return FAMILIES.linked(rng, rng.uniform(*VARIANTS[kind][0], (sets, SIZE)), 0.5)


class Study:
    """One draw of the outcomes, with each null model fitted when it is first needed."""

    def __init__(self, rng, dependence, heritability, censoring, effect=0.0):
        covariates = np.column_stack([rng.uniform(-0.2, 0.2, FAMILIES.people), rng.integers(0, 2, FAMILIES.people)])
        onset = FAMILIES.hazards(rng, heritability, dependence) * np.exp(-covariates.sum(axis=1) - effect)
        outcomes, self._seed = censor(rng, onset, censoring), int(rng.integers(1 << 30))

        @cache
        def fit(model, related=True, imputations=0):
            return Fit(model, *outcomes, covariates, related and FAMILIES, imputations=imputations, seed=self._seed)

        self.fit = fit

    def p_values(self, method, kind, genotypes):
        """Of the sets that vary."""
        *model, settings = METHODS[method]
        tested = self.fit(*model).test_sets(
            pack(genotypes), SIZE, VARIANTS[kind][1], "", tests=("kernel",), seed=self._seed, **settings
        )
        return tested["P"]
