"""What the log says of a fitted null model: its design, its estimates, and any signs that it fits badly."""

import logging

import numpy as np

from survscan.io.results.result_columns import null_rows
from survscan.io.text.table_text import align_for_log, format_table
from survscan.models.curves.curve_model import CurveModel
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.interfaces import EventModel, FittedModel, ModelEstimates
from survscan.models.rank.rank_model import RankModel
from survscan.models.regression.likelihood import outlying_survivors
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData, has_too_few_events

log = logging.getLogger(__name__)

# A variance factor beyond this, or below its reciprocal, gets a warning that the model fits badly.
_MAX_VARIANCE_FACTOR = 1.1
# The chance that a right model has anyone who is reported as surviving for too long.
_OUTLIER_LEVEL = 0.001


def report_null_model(model: FittedModel) -> None:
    """Describe a model of any kind in the log."""
    if isinstance(model, RankModel):
        _report_rank_model(model)
    elif isinstance(model, CurveModel):
        _report_curve_model(model)
    elif isinstance(model, HaplotypeModel):
        _report_haplotype_model(model)
    else:
        assert isinstance(model, EventModel)
        _report_event_model(model)
    for caution in model.cautions:
        log.warning(caution)


def _report_rank_model(model: RankModel) -> None:
    data = model.data
    design = [f"{len(data.time):,} people", f"{int(data.time.max()):,} values", f"{len(data.terms)} terms"]
    if data.terms:
        design.append(f"bandwidth {model.rank_fit.bandwidth:.3g}")
    design.append(f"{len(model.rank_fit.perturbations):,} perturbations of {model.family_count:,} families")
    log.info("Null model (rank): %s", ", ".join(design))
    if data.terms:
        _log_estimates(model.estimates)
    if model.family_count < len(data.time):
        log.info("Working correlation of siblings' residuals: %.3f", model.sibling_correlation)
    else:
        log.info("People count as unrelated: for families, give --cluster or --kinship")


def _report_curve_model(model: CurveModel) -> None:
    data = model.data
    log.info(
        "Pooled curve: %s people, %s events, %s pairs of relatives",
        f"{len(data.time):,}",
        f"{data.event.sum():,}",
        f"{len(model.relative_pairs.correlation):,}",
    )
    if data.cluster is None:
        log.info("People count as independent: for families, give --cluster")
    elif not np.isnan(model.tau):
        log.info("Kendall's tau in families, with no variant: %.3f", model.tau)


def _report_haplotype_model(model: HaplotypeModel) -> None:
    estimates = model.estimates
    event_count = int(model.data.event.sum())
    design = f"{len(model.data.time):,} people, {event_count:,} events, {len(estimates.terms)} terms"
    transformation = model.follow_up.transformation
    log.info("With no haplotype (%s): %s; log-likelihood %.10g", transformation, design, model.log_likelihood)
    if estimates.terms:
        _log_estimates(estimates)
    _warn_of_few_events(event_count, len(estimates.terms))


def _report_event_model(model: EventModel) -> None:
    """For the Cox, proportional odds and copula models."""
    data = model.data
    estimates = model.estimates
    log.info("Null model (%s): %s; log-likelihood %.10g", model.name, _design_in_words(data), model.log_likelihood)
    if estimates.terms or estimates.extra_parameters:
        _log_estimates(estimates)
    if data.needs_sandwich:
        log.info("Standard errors and tests use the sandwich variance")
    if data.relatedness:
        pair_count = len(data.relatedness.correlation)
        log.info("Variance factor for the %s related pairs: %.4f", f"{pair_count:,}", model.kinship_factor)
    if isinstance(model, RegressionModel) and not data.needs_sandwich:
        _report_goodness_of_fit(model)
    infinite = [term for term, beta in zip(estimates.terms, estimates.beta, strict=True) if np.isnan(beta)]
    if infinite:
        log.warning(
            "infinite estimate for %s, as when a level has no events; the tests allow for it", ", ".join(infinite)
        )
    _warn_of_few_events(int(data.event.sum()), len(data.terms))


def _design_in_words(data: SurvivalData) -> str:
    words = [
        f"{len(data.time):,} people",
        f"{int(data.event.sum()):,} events",
        f"{len(data.terms)} terms",
        f"{data.ties.title()} ties",
    ]
    stratum_count = int(data.stratum.max()) + 1
    if stratum_count > 1:
        words.append(f"{stratum_count:,} strata")
    if data.has_entry:
        words.append("delayed entry")
    if data.offset is not None:
        words.append("an offset")
    if data.weight is not None:
        words.append("weights")
    if data.cluster is not None:
        words.append(f"{data.cluster.max() + 1:,} clusters")
    if data.competing:
        words.append("cause-specific hazard")
    return ", ".join(words)


def _report_goodness_of_fit(model: RegressionModel) -> None:
    """Log how the residuals vary against what the model expects, and warn of people who outlast it by far."""
    factor = model.variance_factor.overall
    by_strata = model.variance_factor.by_stratum_group
    log.info("Variance factor for the model's fit: %.4f", factor)
    if len(by_strata) > 1:
        log.info(
            "It is from %.2f to %.2f in some strata, so each variant has its own", by_strata.min(), by_strata.max()
        )
    if not 1 / _MAX_VARIANCE_FACTOR < factor < _MAX_VARIANCE_FACTOR:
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


def _log_estimates(estimates: ModelEstimates) -> None:
    log.info(align_for_log(format_table(null_rows(estimates).columns)))


def _warn_of_few_events(event_count: int, term_count: int) -> None:
    if has_too_few_events(event_count, term_count + 1):  # the variant is one more term
        log.warning("only %d events for %d terms and the variant: p-values may be too small", event_count, term_count)
