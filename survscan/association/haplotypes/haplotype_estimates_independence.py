"""Checking that haplotypes are independent of the covariates, as their likelihood assumes."""

import numpy as np

from survscan.arrays import FloatMatrix
from survscan.association.haplotypes.contrasts import Contrast
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.haplotypes.trust_region import Summit
from survscan.stats.normal_tails import two_sided_log_p

_DEPENDENT = np.log(1e-3)  # after Bonferroni's rule
_MOST_STRATA = 50


class IndependenceCheck:
    """By score tests for a change in each group's frequency. They allow for who was genotyped."""

    def __init__(self, model: HaplotypeModel) -> None:
        self._names, self._baseline = _at_baseline(model)

    def __call__(self, summit: Summit, contrast: Contrast) -> tuple[str, ...]:
        """The names of the covariates that the haplotypes vary with."""
        groups = contrast.effects.group[:, None] == np.arange(1, len(contrast.effects.terms))
        scores, x = summit.point.frequency_scores() @ groups, self._baseline
        # The first variance fails for a rare level with no carrier, and the second if the genotyped have odd values.
        called = summit.point.mixture.phased.called
        variances = np.maximum((x * x).T @ scores**2, np.outer((x[called] ** 2).mean(axis=0), (scores**2).sum(axis=0)))
        z = (np.abs(x.T @ scores) / np.sqrt(variances + 1e-6)).max(axis=1)
        found = two_sided_log_p(z) + np.log(max(variances.size, 1)) < _DEPENDENT
        return tuple(dict.fromkeys(name for name, one in zip(self._names, found, strict=True) if one))


def _at_baseline(model: HaplotypeModel) -> tuple[list[str], FloatMatrix]:
    """All that the haplotypes must be independent of, standardised. Later values would depend on surviving."""
    data, first = model.follow_up.data, model.follow_up.first_row[:-1]
    columns = [*zip(data.terms, data.design.T, strict=True)]
    columns += [] if data.offset is None else [("the offset", data.offset)]
    columns += [("the time of entry", data.entry)] * model.data.has_entry
    strata = np.argsort(-np.bincount(data.stratum[first]), kind="stable")[:_MOST_STRATA]
    columns += [("the strata", data.stratum == stratum) for stratum in strata]
    varied = [(name, x) for name, column in columns if np.ptp(x := column[first].astype(np.float64))]
    values = np.array([(x - x.mean()) / x.std() for _, x in varied]).reshape(len(varied), len(first))
    return [name for name, _ in varied], values.T
