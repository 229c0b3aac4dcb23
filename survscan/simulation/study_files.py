"""`survscan simulate`: writing a synthetic study, as a PLINK fileset, a phenotype table and a table of the truth.

The studies that are sampled by outcome share the writers that are here. Genotypes are drawn and written one variant at
a time, so that no study has to fit in memory.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import UsageError
from survscan.io.genotypes.plink1_writer import MISSING_CALL, write_plink
from survscan.io.results.output_files import Outputs
from survscan.io.text.table_text import Cells, TextColumn, format_table
from survscan.progress import Progress
from survscan.simulation.inheritance import (
    NO_PARENT,
    Copies,
    SimulatedFamilies,
    build_families,
    count_family_members,
    draw_correlated_exponentials,
    inherit_covariates,
    inherit_genotypes,
)
from survscan.simulation.population import (
    SITES,
    SimulatedCovariates,
    SimulatedOutcomes,
    SimulatedVariants,
    draw_covariates,
    draw_haplotypes,
    draw_outcomes,
    draw_subset,
    draw_variants,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SimulationSettings:
    """The options of `survscan simulate` that every design shares."""

    people: int  # in all, with the members of families
    families: int
    family_shape: str  # trio, nuclear, three-generations or mixed
    heritability: float  # of the normal scores of the onset times, in families
    variants: int
    chromosomes: int
    rare: float  # the fraction of variants with a frequency below 1%
    linkage: float  # D' between neighbouring variants
    missing_calls: float  # the fraction of calls that are missing
    components: int  # principal components among the covariates
    censoring: float  # the fraction of people who are censored
    causal: int  # variants with an effect
    hazard_ratio: float  # for each copy of a causal variant's effect allele
    causal_maf: tuple[float, float]  # the least and greatest minor allele frequency of a causal variant
    seed: int


def simulate_study(settings: SimulationSettings, outputs: Outputs, progress: Progress) -> None:
    """Write a study of families and unrelated people, who are all genotyped."""
    # A stream for each part, so that a change to one option leaves the other parts as they were.
    streams = np.random.default_rng(settings.seed).spawn(8)
    variant_rng, people_rng, causal_rng, haplotype_rng, missing_rng, outcome_rng, meiosis_rng, copula_rng = streams
    families = build_families(settings.people, settings.families, settings.family_shape)
    variants = draw_variants(variant_rng, settings.variants, settings.chromosomes, settings.rare, settings.people)
    covariates = inherit_covariates(families, draw_covariates(people_rng, settings.people, settings.components))
    causal_frequencies = dict.fromkeys(choose_causal_variants(causal_rng, variants, settings), math.nan)
    beta = math.log(settings.hazard_ratio)
    linear_predictor = covariates.linear_predictor()

    def genotypes() -> Iterator[Copies]:
        """As each causal variant passes, this adds its effect to the linear predictor, and notes its frequency."""
        ancestry = covariates.components[0, families.founders]
        haplotypes = draw_haplotypes(haplotype_rng, variants, ancestry, settings.linkage)
        for index, copies in enumerate(inherit_genotypes(meiosis_rng, families, variants, haplotypes)):
            if index in causal_frequencies:
                linear_predictor[:] += beta * copies
                causal_frequencies[index] = copies.mean() / 2
            yield copies

    pedigree = pedigree_columns(families)
    people = pedigree | {"sex": sex_codes(covariates.male)}
    write_genotypes(outputs, people, variants, genotypes(), missing_rng, settings, progress)

    if settings.families:
        exponentials = draw_correlated_exponentials(copula_rng, families, settings.heritability)
    else:
        exponentials = outcome_rng.exponential(size=settings.people)
    outcomes = draw_outcomes(outcome_rng, exponentials, linear_predictor, settings.censoring)
    outputs.file("pheno").write(format_table(phenotype_columns(pedigree, outcomes, covariates)))
    outputs.file("truth.tsv").write(format_truth_table(variants, causal_frequencies, BETA=beta, HR=math.exp(beta)))
    report_study(settings, covariates, int(outcomes.event.sum()), outputs.prefix)


def choose_causal_variants(
    rng: np.random.Generator, variants: SimulatedVariants, settings: SimulationSettings
) -> list[int]:
    """The indices of the causal variants, in order: one from each equal run of the candidates, to set them apart."""
    low, high = settings.causal_maf
    minor_frequency = np.minimum(variants.frequency, 1 - variants.frequency)
    candidates = np.flatnonzero((minor_frequency >= low) & (minor_frequency <= high))
    if len(candidates) < settings.causal:
        raise UsageError(
            f"--causal {settings.causal} is more than the {len(candidates)} variants within "
            f"--causal-maf {low:g} {high:g}"
        )
    if not settings.causal:
        return []
    return [int(rng.choice(run)) for run in np.array_split(candidates, settings.causal)]


def pedigree_columns(families: SimulatedFamilies) -> dict[str, list[str]]:
    """The first four columns of a .fam, as `write_plink` names them. An unrelated person has their IID as FID."""
    iids = [f"p{row + 1}" for row in range(len(families.family))]
    fids = [f"f{family}" if family else iid for family, iid in zip(families.family.tolist(), iids, strict=True)]

    def parent_ids(rows: Integers) -> list[str]:
        return ["0" if row == NO_PARENT else iids[row] for row in rows.tolist()]

    fathers, mothers = families.parents
    return {"fid": fids, "iid": iids, "father": parent_ids(fathers), "mother": parent_ids(mothers)}


def sex_codes(male: Flags) -> Integers:
    """The sex column of a .fam."""
    return np.where(male, 1, 2)


def write_genotypes(
    outputs: Outputs,
    people: dict[str, Any],
    variants: SimulatedVariants,
    genotypes: Iterator[Copies],
    rng: np.random.Generator,
    settings: SimulationSettings,
    progress: Progress,
) -> None:
    """Write the .bed, .bim and .fam, with calls made missing at random by `rng`.

    `people` has the `pedigree_columns` and "sex". `genotypes` has an array for each variant, which is overwritten.
    """

    def with_missing_calls() -> Iterator[Copies]:
        with progress(settings.variants, "variants") as advance:
            for copies in genotypes:
                copies[draw_subset(rng, len(copies), settings.missing_calls)] = MISSING_CALL
                advance(1)
                yield copies

    columns = {
        **people,
        "pheno": ["-9"] * len(people["iid"]),
        "chromosome": variants.chromosome.astype(str),
        "sid": [_variant_id(index) for index in range(settings.variants)],
        "bp_position": variants.position,
        "allele_1": variants.alleles[:, 0],
        "allele_2": variants.alleles[:, 1],
    }
    write_plink(outputs, columns, with_missing_calls())


def _variant_id(index: int) -> str:
    return f"snp{index + 1}"


def phenotype_columns(
    pedigree: dict[str, list[str]], outcomes: SimulatedOutcomes, covariates: SimulatedCovariates
) -> dict[str, Cells]:
    """The columns of the .pheno table, by heading. `pedigree` is from `pedigree_columns`."""
    return {
        "FID": TextColumn.of(pedigree["fid"]),
        "IID": TextColumn.of(pedigree["iid"]),
        "time": outcomes.days,
        "event": outcomes.event.astype(int),
        "age": covariates.age,
        "sex": TextColumn.of(["F", "M"]).take(covariates.male.astype(int)),
        "site": TextColumn.of(SITES).take(covariates.site),
        **{f"PC{number}": values for number, values in enumerate(covariates.components, 1)},
    }


def format_truth_table(variants: SimulatedVariants, causal_frequencies: dict[int, float], **effects: float) -> bytes:
    """The table of the causal variants.

    `causal_frequencies` has each one's realised effect allele frequency, by its index. Each of `effects` becomes a
    column with one value.
    """
    causal = np.array(list(causal_frequencies), np.int64)
    return format_table(
        {
            "CHR": variants.chromosome[causal],
            "POS": variants.position[causal],
            "SNP": TextColumn.of([_variant_id(index) for index in causal_frequencies]),
            "EFFECT_ALLELE": TextColumn.of(variants.alleles[causal, 0].tolist()),
            "OTHER_ALLELE": TextColumn.of(variants.alleles[causal, 1].tolist()),
            "EAF": np.array(list(causal_frequencies.values())),
            **{heading: np.full(len(causal), effect) for heading, effect in effects.items()},
        }
    )


def report_study(settings: SimulationSettings, covariates: SimulatedCovariates, events: int, prefix: str) -> None:
    """Log the study's size, its true effects and its files."""
    log.info(
        "%s people with %s events, and %s variants", f"{settings.people:,}", f"{events:,}", f"{settings.variants:,}"
    )
    effects = ", ".join(f"{term} {effect.log_hazard_ratio:g}" for term, effect in covariates.true_effects().items())
    beta = math.log(settings.hazard_ratio)
    log.info("True log hazard ratios: %s, and %.6g for each of %d variants", effects, beta, settings.causal)
    if settings.families:
        related = count_family_members(settings.families, settings.family_shape)
        log.info(
            "%s people in %s families, and %s unrelated. True heritability: %g",
            f"{related:,}",
            f"{settings.families:,}",
            f"{settings.people - related:,}",
            settings.heritability,
        )
    log.info("Study: %s.bed, .bim, .fam and .pheno; planted effects: %s.truth.tsv", prefix, prefix)
