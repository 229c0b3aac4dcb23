"""Studies held in memory, and tables of rates."""

import numpy as np
from scipy import stats

from survscan.association.sets.set_tester import ScoredBatch, SetTester
from survscan.association.sets.set_tests import SetMethod
from survscan.association.variants.variant_results import Tail, VariantResults
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding, Variance
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.genotypes.dosages import Dosages
from survscan.kernels.genotypes.packed_calls import END_PADDING
from survscan.models.interfaces import FitSettings
from survscan.models.registry import MODELS
from survscan.models.relatedness import Relatedness
from survscan.models.survival_data import SurvivalData


def pack(genotypes):
    """Variants by people, as .bed rows."""
    codes = np.array([3, 2, 0], np.uint8)[np.pad(genotypes, ((0, 0), (0, -genotypes.shape[1] % 4)))]
    return codes[:, 0::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6


def plant(rng, copies, people):
    """Packed rows whose minor alleles fall on chromosomes at random."""
    rows = (np.bincount(rng.choice(2 * people, count, replace=False) // 2, minlength=people) for count in copies)
    return np.vstack([pack(row[None]) for row in rows])


def scatter(rng, variants, copies, candidates, people):
    """Packed rows of heterozygotes who are drawn from the candidates. One who is drawn twice carries one copy."""
    rows = np.full((variants, (people + 3) // 4), 0xFF, np.uint8)
    carriers = rng.choice(candidates, (variants, copies))
    low_bits = (1 << 2 * (carriers % 4)).astype(np.uint8)
    np.bitwise_and.at(rows, (np.arange(variants)[:, None], carriers // 4), ~low_bits)
    return rows


def quarter_frequency(rng, variants, people):
    """Packed rows of variants whose frequency is a quarter: an allele is there where two random bits are both set."""
    first, second = rng.integers(0, 256, (2, variants, (people + 3) // 4), np.uint8)
    alleles = first & second
    maternal, paternal = alleles & 0x55, (alleles >> 1) & 0x55
    return ~((maternal | paternal) | (maternal & paternal) << 1)


class Fit:
    """A null model, for people in the order of the packed rows."""

    def __init__(self, model, time, event, covariates, pedigrees=None, stratum=None, **settings):
        people, ties = len(time), "breslow" if model == "po" else "efron"
        design, related = covariates.reshape(people, -1), Relatedness(people, *pedigrees.pairs) if pedigrees else None
        stratum = np.zeros(people, np.int64) if stratum is None else stratum
        layout, terms = (np.full(people, -np.inf), stratum), ("x",) * design.shape[1]
        data = SurvivalData(time, event, *layout, design, terms, ties, related)
        self.model = MODELS[model].fit(data, FitSettings(**settings))
        self.sample = AnalysedPeople(np.arange(people), people, event)

    def calls(self, rows):
        kind = HardCalls if rows.dtype == np.uint8 else Dosages
        return kind.from_rows(
            np.append(rows, np.zeros(END_PADDING, rows.dtype)), np.arange(len(rows)) * rows.shape[1], self.sample
        )

    def scan(self, rows, **settings):
        """The results of `assoc`, with no refit below a P."""
        test = VariantTester(self.model, self.sample, VariantMethod(**{"refit_below": 0, **settings}))
        parts = [vars(test(self.calls(rows[first : first + 4096]))) for first in range(0, len(rows), 4096)]
        return VariantResults(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def test_sets(self, rows, size, weights, names, **settings):
        """The p-values of each run of `size` rows, by column. `names` set them apart from other studies' sets."""
        defaults = {"ibs": False, "coding": Coding.ADDITIVE, "tail": Tail.SADDLEPOINT, "variance": Variance.MODEL}
        method = SetMethod(**{**defaults, "pvalue": "exact", "resamples": 10_000, "seed": 1, **settings})
        tester, figures, step = SetTester(self.model, self.sample, method), [], size * max(1, 64 // size)
        for start in range(0, len(rows), step):
            calls = self.calls(rows[start : start + step])
            batch = ScoredBatch(tester, calls, weights(None, calls.minor_frequency.clip(min=1e-9)))
            for first in range(0, len(calls), size):
                members = first + np.flatnonzero(batch.scores.informative[first : first + size])
                result = batch.test(f"{names} {start + first}", members)
                figures.append((*result.column_values, result.log_p))
        columns = zip([*method.columns, "P"], np.array(figures).T, strict=True)
        return {name: np.exp(values) for name, values in columns if name.startswith("P")}


class RankFit(Fit):
    """The rank test's null model. Families are counted from 0, though some numbers may be unused."""

    def __init__(self, trait, covariates, family, pedigrees=None, **settings):
        people, ranks = len(trait), np.unique(trait, return_inverse=True)[1] + 1.0
        design, event = np.column_stack([covariates]).astype(float), np.ones(people, bool)
        layout, terms = (np.full(people, -np.inf), np.zeros(people, np.int64)), ("x",) * design.shape[1]
        related, cluster = (
            pedigrees and Relatedness(people, *pedigrees.pairs),
            np.unique(family, return_inverse=True)[1],
        )
        data = SurvivalData(ranks, event, *layout, design, terms, "efron", related, cluster=cluster, ranked=True)
        self.model = MODELS["rank"].fit(data, FitSettings(**settings))
        self.sample = AnalysedPeople(np.arange(people), people, event)


def draw_onsets(rng, model, predictor):
    """Times with a unit exponential baseline, under proportional hazards or odds."""
    if model == "cox":
        return rng.exponential(np.exp(-predictor))
    return np.logaddexp(0, rng.logistic(size=len(predictor)) - predictor)


def fit_null_study(rng, model, people, event_rate):
    """Uniform censoring leaves just this share of events, and a normal covariate has the coefficient 0.5."""
    covariate = rng.normal(size=people)
    return Fit(model, *follow(rng, draw_onsets(rng, model, 0.5 * covariate), event_rate), covariate)


def follow(rng, onset, event_rate):
    """Times and events under uniform censoring that leaves just this share of events."""
    censor = 1 - rng.random(len(onset))
    censor *= np.quantile(onset / censor, event_rate)
    return np.minimum(onset, censor), onset <= censor


def size(log_p, levels):
    """The share of the p-values below each level, over that level."""
    return shares_below(np.exp(log_p[~np.isnan(log_p)]), levels) / levels


def shares_below(p, levels):
    assert not np.isnan(p).any()
    return (p[:, None] < levels).mean(axis=0)


def sizes_by_tail(results, levels):
    """Of the normal tail, and then of the default one. A variant whose carriers are never at risk has neither."""
    tested = ~np.isnan(results.chisq)
    normal = (results.chisq[tested, None] > stats.chi2.isf(levels, 1)).mean(axis=0)
    return np.array([normal, shares_below(np.exp(results.log_p[tested]), levels)]) / levels


def mean_and_error(draws):
    """Over the first axis."""
    draws = np.asarray(draws)
    return draws.mean(axis=0), draws.std(axis=0, ddof=1) / np.sqrt(len(draws))


def with_error(value, error):
    digits = 2 if error < 0.3 else 1 if error < 3 else 0
    return f"{value:,.{digits}f} ± {error:,.{digits}f}" if value else "0"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
