"""What the log says of a null model."""

import logging

import numpy as np

from survscan.io.results.result_columns import null_rows
from survscan.io.text.table_text import align_for_log, format_table
from survscan.models.curves.curve_model import CurveModel
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.interfaces import EventModel, FittedModel
from survscan.models.rank.rank_model import RankModel
from survscan.models.regression.likelihood import outlying_survivors
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import has_too_few_events

log = logging.getLogger(__name__)

_BAD_MISFIT = 1.1
_OUTLIER_LEVEL = 0.001  # the chance that a right model gives any such person


def report_null_model(model: FittedModel) -> None:
    if isinstance(model, RankModel):
        _describe_ranks(model)
    elif isinstance(model, CurveModel):
        _describe_curves(model)
    elif isinstance(model, HaplotypeModel):
        _describe_cohort(model)
    else:
        _describe_events(model)
    for caution in model.cautions:
        log.warning(caution)


def _describe_ranks(model: RankModel) -> None:
    data, found, families = model.data, model.rank_fit, model.family_count
    design = [f"{len(data.time):,} people", f"{int(data.time.max()):,} values", f"{len(data.terms)} terms"]
    design += [f"bandwidth {found.bandwidth:.3g}"] * bool(data.terms)
    design += [f"{len(found.perturbations):,} perturbations of {families:,} families"]
    log.info("Null model (rank): %s", ", ".join(design))
    if data.terms:
        log.info(align_for_log(format_table(null_rows(model.estimates).columns)))
    if families < len(data.time):
        log.info("Working correlation of siblings' residuals: %.3f", model.sibling_correlation)
    else:
        log.info("People count as unrelated: for families, give --cluster or --kinship")


def _describe_curves(model: CurveModel) -> None:
    data = model.data
    counts = (f"{count:,}" for count in (len(data.time), data.event.sum(), len(model.relative_pairs.correlation)))
    log.info("Pooled curve: %s people, %s events, %s pairs of relatives", *counts)
    if data.cluster is None:
        log.info("People count as independent: for families, give --cluster")
    elif not np.isnan(model.tau):
        log.info("Kendall's tau in families, with no variant: %.3f", model.tau)


def _describe_cohort(model: HaplotypeModel) -> None:
    data, estimates = model.data, model.estimates
    design = f"{len(data.time):,} people, {data.event.sum():,} events, {len(estimates.terms)} terms"
    transformation = model.follow_up.transformation
    log.info("With no haplotype (%s): %s; log-likelihood %.10g", transformation, design, model.log_likelihood)
    if estimates.terms:
        log.info(align_for_log(format_table(null_rows(estimates).columns)))
    _warn_of_few_events(int(data.event.sum()), len(estimates.terms))


def _describe_events(model: FittedModel) -> None:
    assert isinstance(model, EventModel)
    data, estimates = model.data, model.estimates
    events, strata = int(data.event.sum()), int(data.stratum.max()) + 1
    design = [
        f"{len(data.time):,} people",
        f"{events:,} events",
        f"{len(data.terms)} terms",
        f"{data.ties.title()} ties",
    ]
    design += [f"{strata:,} strata"] * (strata > 1) + ["delayed entry"] * data.has_entry
    design += ["an offset"] * (data.offset is not None) + ["weights"] * (data.weight is not None)
    design += [] if data.cluster is None else [f"{data.cluster.max() + 1:,} clusters"]
    design += ["cause-specific hazard"] * data.competing
    log.info("Null model (%s): %s; log-likelihood %.10g", model.name, ", ".join(design), model.log_likelihood)
    if estimates.terms or estimates.extra_parameters:
        log.info(align_for_log(format_table(null_rows(estimates).columns)))
    if data.needs_sandwich:
        log.info("Standard errors and tests use the sandwich variance")
    if data.relatedness:
        pairs = f"{len(data.relatedness.correlation):,}"
        log.info("Variance factor for the %s related pairs: %.4f", pairs, model.kinship_factor)
    if isinstance(model, RegressionModel) and not data.needs_sandwich:
        _describe_misfit(model)
    infinite = [term for term, beta in zip(estimates.terms, estimates.beta, strict=True) if np.isnan(beta)]
    if infinite:
        log.warning(
            "infinite estimate for %s, as when a level has no events; the tests allow for it", ", ".join(infinite)
        )
    _warn_of_few_events(events, len(data.terms))


def _describe_misfit(model: RegressionModel) -> None:
    factor, by_part = model.variance_factor.overall, model.variance_factor.by_stratum_group
    log.info("Variance factor for the model's fit: %.4f", factor)
    if len(by_part) > 1:
        log.info("It is from %.2f to %.2f in some strata, so each variant has its own", by_part.min(), by_part.max())
    if not 1 / _BAD_MISFIT < factor < _BAD_MISFIT:
        log.warning(
            "the model fits badly: its residuals vary %.2f times as much as it expects. The default score test allows "
            "for that, but --tail normal and the wald, lrt and firth tests do not. Look for a covariate that needs a "
            "transformation or suits --strata, or for very coarse times.",
            factor,
        )
    outliers = outlying_survivors(model.expected_events, _OUTLIER_LEVEL)
    if outliers.any():
        log.warning(
            "the model fits %s of the people badly: they went without the event until it expected up to %.0f. "
            "Look for a mistyped time or covariate.",
            f"{outliers.sum():,}",
            model.expected_events.max(),
        )


def _warn_of_few_events(events: int, terms: int) -> None:
    if has_too_few_events(events, terms + 1):
        log.warning("only %d events for %d terms and the variant: p-values may be too small", events, terms)
