"""Writing synthetic studies that sample people by their outcome: `survscan simulate --sampling` and `--ascertained`.

Whose genotypes are written depends on the outcomes, and those depend on the genotypes. So the genotypes are drawn
twice from one seed: first for the effects of the causal variants, and then to be written.
"""

import logging
import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from survscan.errors import UsageError
from survscan.io.results.output_files import Outputs
from survscan.io.text.table_text import Cells, TextColumn, format_table
from survscan.progress import Progress
from survscan.simulation.inheritance import Copies, build_families, inherit_genotypes
from survscan.simulation.population import draw_covariates, draw_haplotypes, draw_outcomes, draw_variants
from survscan.simulation.sampling_designs import SAMPLING_DESIGNS, WEIBULL_SHAPE, draw_sibling_outcomes, draw_sibships
from survscan.simulation.study_files import (
    SimulationSettings,
    choose_causal_variants,
    format_truth_table,
    pedigree_columns,
    phenotype_columns,
    report_study,
    sex_codes,
    write_genotypes,
)

log = logging.getLogger(__name__)


def simulate_sampled_cohort(
    settings: SimulationSettings, design: str, controls: int, outputs: Outputs, progress: Progress
) -> None:
    """Write a whole cohort's outcomes, and the genotypes of its cases and of so many `controls` for each.

    `design` is a key of SAMPLING_DESIGNS. The table's weights are the inverse of the probability of being genotyped,
    and 0 for those who are not.
    """
    streams = np.random.default_rng(settings.seed).spawn(6)
    variant_rng, people_rng, causal_rng, missing_rng, outcome_rng, sampling_rng = streams
    variants = draw_variants(variant_rng, settings.variants, settings.chromosomes, settings.rare, settings.people)
    covariates = draw_covariates(people_rng, settings.people, settings.components)
    causal = choose_causal_variants(causal_rng, variants, settings)

    def genotypes() -> Iterator[Copies]:
        """The same at each call. They have no ancestry, as `haplo` takes them to be independent of the covariates."""
        rng = np.random.default_rng([settings.seed, 1])
        haplotypes = draw_haplotypes(rng, variants, np.zeros(settings.people), settings.linkage)
        return (alleles.sum(axis=0, dtype=np.int8) for alleles in haplotypes)

    beta = math.log(settings.hazard_ratio)
    linear_predictor = covariates.linear_predictor()
    causal_frequencies = {}
    for index, copies in _causal_genotypes(genotypes(), causal):
        linear_predictor += beta * copies
        causal_frequencies[index] = copies.mean() / 2
    exponentials = outcome_rng.exponential(size=settings.people)
    outcomes = draw_outcomes(outcome_rng, exponentials, linear_predictor, settings.censoring)
    genotyped, probability = SAMPLING_DESIGNS[design](sampling_rng, outcomes.days, outcomes.event, controls)

    pedigree = pedigree_columns(build_families(settings.people, 0, settings.family_shape))
    everyone = pedigree | {"sex": sex_codes(covariates.male)}
    people = {name: np.asarray(column)[genotyped] for name, column in everyone.items()}
    sampled_genotypes = (copies[genotyped] for copies in genotypes())
    write_genotypes(outputs, people, variants, sampled_genotypes, missing_rng, settings, progress)

    weight = np.divide(1, probability, out=np.zeros(settings.people), where=genotyped)
    outputs.file("pheno").write(format_table(phenotype_columns(pedigree, outcomes, covariates) | {"weight": weight}))
    outputs.file("truth.tsv").write(format_truth_table(variants, causal_frequencies, BETA=beta, HR=math.exp(beta)))
    log.info("Genotyped: all cases and %s others", f"{(genotyped & ~outcomes.event).sum():,}")
    report_study(settings, covariates, int(outcomes.event.sum()), outputs.prefix)


def simulate_ascertained_sibships(
    settings: SimulationSettings, tau: float, crossing: float, outputs: Outputs, progress: Progress
) -> None:
    """Write the sampled members of sibships, who are all women, and the incidence among all the siblings.

    `tau` is Kendall's tau between siblings' onsets. `crossing` is the change in the Weibull shape for each copy of a
    causal allele, which makes the genotypes' survival curves cross.
    """
    streams = np.random.default_rng(settings.seed).spawn(5)
    variant_rng, people_rng, causal_rng, missing_rng, outcome_rng = streams
    families = draw_sibships(people_rng, settings.families)
    siblings = families.generations[0]
    variants = draw_variants(variant_rng, settings.variants, settings.chromosomes, settings.rare, len(siblings))
    causal = choose_causal_variants(causal_rng, variants, settings)

    def genotypes() -> Iterator[Copies]:
        """Those of the siblings, the same at each call."""
        haplotype_rng, meiosis_rng = np.random.default_rng([settings.seed, 1]).spawn(2)
        haplotypes = draw_haplotypes(haplotype_rng, variants, np.zeros(len(families.founders)), settings.linkage)
        return (copies[siblings] for copies in inherit_genotypes(meiosis_rng, families, variants, haplotypes))

    shape = np.full(len(siblings), float(WEIBULL_SHAPE))
    causal_frequencies = {}
    for index, copies in _causal_genotypes(genotypes(), causal):
        shape *= 1 + crossing * (copies - 1) / WEIBULL_SHAPE
        causal_frequencies[index] = copies.mean() / 2
    outcomes = draw_sibling_outcomes(outcome_rng, families.family[siblings], shape, tau)
    sampled = outcomes.sampled
    if not sampled.any():
        raise UsageError(f"nobody in --families {settings.families} was sampled. Give more.")

    sampled_rows = siblings[sampled]
    pedigree = {name: [column[row] for row in sampled_rows] for name, column in pedigree_columns(families).items()}
    people = pedigree | {"sex": sex_codes(male=np.zeros(len(sampled_rows), bool))}
    sampled_genotypes = (copies[sampled] for copies in genotypes())
    write_genotypes(outputs, people, variants, sampled_genotypes, missing_rng, settings, progress)

    event = outcomes.event[sampled]
    phenotypes: dict[str, Cells] = {
        "FID": TextColumn.of(pedigree["fid"]),
        "IID": TextColumn.of(pedigree["iid"]),
        "time": outcomes.age[sampled],
        "event": event.astype(int),
    }
    outputs.file("pheno").write(format_table(phenotypes))
    outputs.file("incidence").write(format_table(outcomes.incidence()))
    outputs.file("truth.tsv").write(format_truth_table(variants, causal_frequencies, CROSSING=crossing))
    log.info(
        "%s of %s siblings were sampled, with %s events, and %s variants. True tau: %g",
        f"{len(sampled_rows):,}",
        f"{len(siblings):,}",
        f"{event.sum():,}",
        f"{settings.variants:,}",
        tau,
    )
    prefix = outputs.prefix
    log.info("Study: %s.bed, .bim, .fam, .pheno and .incidence; planted effects: %s.truth.tsv", prefix, prefix)


def _causal_genotypes(genotypes: Iterator[Copies], causal: list[int]) -> Iterator[tuple[int, Copies]]:
    """The index and genotypes of each causal variant. No variant after the last of them is drawn."""
    wanted = set(causal)
    for index, copies in enumerate(islice(genotypes, max(causal, default=-1) + 1)):
        if index in wanted:
            yield index, copies
