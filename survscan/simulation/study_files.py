"""`survscan simulate`: write a synthetic study and its truth."""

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
    SimulatedFamilies,
    build_families,
    count_family_members,
    draw_correlated_exponentials,
    inherit_covariates,
    inherit_genotypes,
)
from survscan.simulation.population import (
    SITES,
    Covariates,
    SimulatedVariants,
    draw_covariates,
    draw_haplotypes,
    draw_map,
    draw_outcomes,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SimulationSettings:
    people: int
    families: int
    family_shape: str
    heritability: float
    variants: int
    chromosomes: int
    rare: float
    linkage: float
    missing_calls: float
    components: int
    censoring: float
    causal: int
    hazard_ratio: float
    causal_maf: tuple[float, float]
    seed: int


def simulate_study(asked: SimulationSettings, outputs: Outputs, progress: Progress) -> None:
    # A stream for each part, so that a change to one option leaves the other parts as they were.
    streams = np.random.default_rng(asked.seed).spawn(8)
    for_map, for_people, for_causal, for_calls, for_gaps, for_outcomes, for_meioses, for_scores = streams
    families = build_families(asked.people, asked.families, asked.family_shape)
    variants = draw_map(for_map, asked.variants, asked.chromosomes, asked.rare, asked.people)
    covariates = inherit_covariates(families, draw_covariates(for_people, asked.people, asked.components))
    causal, beta = plant(for_causal, variants, asked), math.log(asked.hazard_ratio)
    pedigree = pedigree_columns(families)
    predictor = covariates.predictor()
    frequencies = dict.fromkeys(causal.tolist(), math.nan)

    def calls() -> Iterator[Any]:
        haplotypes = draw_haplotypes(for_calls, variants, covariates.components[0, families.founders], asked.linkage)
        for j, copies in enumerate(inherit_genotypes(for_meioses, families, variants, haplotypes)):
            if j in frequencies:
                predictor[:] += beta * copies
                frequencies[j] = copies.mean() / 2
            yield copies

    write_genotypes(outputs, pedigree | {"sex": 2 - covariates.male}, variants, calls(), for_gaps, asked, progress)

    if asked.families:
        exponentials = draw_correlated_exponentials(for_scores, families, asked.heritability)
    else:
        exponentials = for_outcomes.exponential(size=asked.people)
    days, event = draw_outcomes(for_outcomes, exponentials, predictor, asked.censoring)
    outputs.file("pheno").write(format_table(phenotype_columns(pedigree, days, event, covariates)))
    outputs.file("truth.tsv").write(truth_table(variants, frequencies, BETA=beta, HR=math.exp(beta)))
    report(asked, covariates, int(event.sum()), outputs.prefix)


def write_genotypes(
    outputs: Outputs,
    people: dict[str, Any],
    variants: SimulatedVariants,
    genotypes: Iterator[Any],
    rng: np.random.Generator,
    asked: SimulationSettings,
    progress: Progress,
) -> None:
    """With some of the calls made missing."""

    def calls() -> Iterator[Any]:
        with progress(asked.variants, "variants") as advance:
            for copies in genotypes:
                gaps = rng.choice(len(copies), rng.binomial(len(copies), asked.missing_calls), replace=False)
                copies[gaps] = MISSING_CALL
                advance(1)
                yield copies

    names = [f"snp{j + 1}" for j in range(asked.variants)]
    places = {"chromosome": variants.chromosome.astype(str), "sid": names, "bp_position": variants.position}
    alleles = {"allele_1": variants.alleles[:, 0], "allele_2": variants.alleles[:, 1]}
    write_plink(outputs, people | {"pheno": ["-9"] * len(people["iid"])} | places | alleles, calls())


def report(asked: SimulationSettings, covariates: Covariates, events: int, prefix: str) -> None:
    effects = ", ".join(f"{term} {effect:g}" for term, (effect, _) in covariates.effects().items())
    log.info("%s people with %s events, and %s variants", *(f"{n:,}" for n in (asked.people, events, asked.variants)))
    log.info(
        "True log hazard ratios: %s, and %.6g for each of %d variants",
        effects,
        math.log(asked.hazard_ratio),
        asked.causal,
    )
    if asked.families:
        related = count_family_members(asked.families, asked.family_shape)
        counts = (f"{count:,}" for count in (related, asked.families, asked.people - related))
        log.info("%s people in %s families, and %s unrelated. True heritability: %g", *counts, asked.heritability)
    log.info("Study: %s.bed, .bim, .fam and .pheno; planted effects: %s.truth.tsv", prefix, prefix)


def pedigree_columns(families: SimulatedFamilies) -> dict[str, list[str]]:
    iids = [f"p{i + 1}" for i in range(len(families.family))]
    fids = [f"f{family}" if family else iid for family, iid in zip(families.family.tolist(), iids, strict=True)]
    fathers, mothers = (["0" if row == NO_PARENT else iids[row] for row in rows] for rows in families.parents.tolist())
    return {"fid": fids, "iid": iids, "father": fathers, "mother": mothers}


def plant(rng: np.random.Generator, variants: SimulatedVariants, asked: SimulationSettings) -> Integers:
    """Causal variants, one from each of equal stretches of the candidates, so that they are far apart."""
    low, high = asked.causal_maf
    minor = np.minimum(variants.frequency, 1 - variants.frequency)
    candidates = np.flatnonzero((minor >= low) & (minor <= high))
    if len(candidates) < asked.causal:
        raise UsageError(
            f"--causal {asked.causal} is more than the {len(candidates)} variants within --causal-maf {low:g} {high:g}"
        )
    stretches = np.array_split(candidates, asked.causal) if asked.causal else []
    return np.array([rng.choice(stretch) for stretch in stretches], np.int64)


def phenotype_columns(
    pedigree: dict[str, list[str]], days: Integers, event: Flags, covariates: Covariates
) -> dict[str, Cells]:
    ids = {"FID": TextColumn.of(pedigree["fid"]), "IID": TextColumn.of(pedigree["iid"])}
    sex, site = TextColumn.of("FM").take(covariates.male.astype(int)), TextColumn.of(SITES).take(covariates.site)
    components = {f"PC{k}": values for k, values in enumerate(covariates.components, 1)}
    return {
        **ids,
        "time": days,
        "event": event.astype(int),
        "age": covariates.age,
        "sex": sex,
        "site": site,
        **components,
    }


def truth_table(variants: SimulatedVariants, frequencies: dict[int, float], **effects: float) -> bytes:
    causal = np.array(list(frequencies), np.int64)
    return format_table(
        {
            "CHR": variants.chromosome[causal],
            "POS": variants.position[causal],
            "SNP": TextColumn.of([f"snp{j + 1}" for j in frequencies]),
            "EFFECT_ALLELE": TextColumn.of(variants.alleles[causal, 0].tolist()),
            "OTHER_ALLELE": TextColumn.of(variants.alleles[causal, 1].tolist()),
            "EAF": np.array(list(frequencies.values())),
            **{name: np.full(len(causal), effect) for name, effect in effects.items()},
        }
    )
