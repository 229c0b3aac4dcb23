"""`survscan simulate --sampling`: a whole cohort's outcomes, and the genotypes of its cases and some controls.

`survscan simulate --ascertained`: the sampled members of sibships, and the incidence among all of them.
"""

import logging
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from survscan.errors import UsageError
from survscan.io.results.output_files import Outputs
from survscan.io.text.table_text import TextColumn, format_table
from survscan.progress import Progress
from survscan.simulation.inheritance import build_families, inherit_genotypes
from survscan.simulation.population import draw_covariates, draw_haplotypes, draw_map, draw_outcomes
from survscan.simulation.sampling_designs import SAMPLING_DESIGNS, SHAPE, draw_population, lay_out_sibships
from survscan.simulation.study_files import (
    SimulationSettings,
    pedigree_columns,
    phenotype_columns,
    plant,
    report,
    truth_table,
    write_genotypes,
)

log = logging.getLogger(__name__)


def simulate_sampled_cohort(
    asked: SimulationSettings, design: str, controls: int, outputs: Outputs, progress: Progress
) -> None:
    for_map, for_people, for_causal, for_gaps, for_outcomes, for_sampling = np.random.default_rng(asked.seed).spawn(6)
    variants = draw_map(for_map, asked.variants, asked.chromosomes, asked.rare, asked.people)
    covariates, beta = draw_covariates(for_people, asked.people, asked.components), math.log(asked.hazard_ratio)
    frequencies = dict.fromkeys(plant(for_causal, variants, asked).tolist(), math.nan)

    def genotypes() -> Iterator[Any]:
        """The same each time, and with no ancestry, as `haplo` takes them to be independent of the covariates."""
        rng = np.random.default_rng([asked.seed, 1])
        return (
            x.sum(axis=0, dtype=np.int8) for x in draw_haplotypes(rng, variants, np.zeros(asked.people), asked.linkage)
        )

    predictor = covariates.predictor()
    for j, copies in enumerate(islice(genotypes(), max(frequencies, default=-1) + 1)):
        if j in frequencies:
            predictor += beta * copies
            frequencies[j] = copies.mean() / 2
    days, event = draw_outcomes(for_outcomes, for_outcomes.exponential(size=asked.people), predictor, asked.censoring)
    chosen, chance = SAMPLING_DESIGNS[design](for_sampling, days, event, controls)

    everyone = pedigree_columns(build_families(asked.people, 0, asked.family_shape))
    people = {name: np.asarray(column)[chosen] for name, column in (everyone | {"sex": 2 - covariates.male}).items()}
    write_genotypes(outputs, people, variants, (copies[chosen] for copies in genotypes()), for_gaps, asked, progress)
    weight = np.divide(1, chance, out=np.zeros(asked.people), where=chosen)
    outputs.file("pheno").write(format_table(phenotype_columns(everyone, days, event, covariates) | {"weight": weight}))
    outputs.file("truth.tsv").write(truth_table(variants, frequencies, BETA=beta, HR=math.exp(beta)))
    log.info("Genotyped: all cases and %s others", f"{(chosen & ~event).sum():,}")
    report(asked, covariates, int(event.sum()), outputs.prefix)


def simulate_ascertained_sibships(
    asked: SimulationSettings, tau: float, crossing: float, outputs: Outputs, progress: Progress
) -> None:
    for_map, for_people, for_causal, for_gaps, for_outcomes = np.random.default_rng(asked.seed).spawn(5)
    families = lay_out_sibships(for_people, asked.families)
    children = families.generations[0]
    variants = draw_map(for_map, asked.variants, asked.chromosomes, asked.rare, len(children))
    causal = plant(for_causal, variants, asked).tolist()

    def genotypes() -> Iterator[Any]:
        """The same each time: who is written depends on the outcomes, and those on the genotypes."""
        for_calls, for_meioses = np.random.default_rng([asked.seed, 1]).spawn(2)
        haplotypes = draw_haplotypes(for_calls, variants, np.zeros(len(families.founders)), asked.linkage)
        return (copies[children] for copies in inherit_genotypes(for_meioses, families, variants, haplotypes))

    shape, frequencies = np.full(len(children), float(SHAPE)), dict.fromkeys(causal, 0.0)
    for j, copies in enumerate(islice(genotypes(), max(causal, default=-1) + 1)):
        if j in frequencies:
            shape *= 1 + crossing * (copies - 1) / SHAPE
            frequencies[j] = copies.mean() / 2
    population = draw_population(for_outcomes, families.family[children], shape, tau)
    sampled = population.sampled
    if not sampled.any():
        raise UsageError(f"nobody in --families {asked.families} was sampled. Give more.")

    people = {name: [column[i] for i in children[sampled]] for name, column in pedigree_columns(families).items()}
    calls = (copies[sampled] for copies in genotypes())
    write_genotypes(outputs, people | {"sex": np.full(sampled.sum(), 2)}, variants, calls, for_gaps, asked, progress)
    ids, event = {"FID": TextColumn.of(people["fid"]), "IID": TextColumn.of(people["iid"])}, population.event[sampled]
    outputs.file("pheno").write(format_table({**ids, "time": population.age[sampled], "event": event.astype(int)}))
    outputs.file("incidence").write(format_table(population.incidence()))
    outputs.file("truth.tsv").write(truth_table(variants, frequencies, CROSSING=crossing))
    counts = (f"{n:,}" for n in (sampled.sum(), len(children), event.sum(), asked.variants))
    log.info("%s of %s siblings were sampled, with %s events, and %s variants. True tau: %g", *counts, tau)
    log.info("Study: %s.bed, .bim, .fam, .pheno and .incidence; planted effects: %s.truth.tsv", *[outputs.prefix] * 2)
