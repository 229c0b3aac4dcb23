"""`survscan simulate --ascertained`: the sampled members of sibships, and the incidence among all of them."""

import logging
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from survscan.errors import UsageError
from survscan.io.results.output_files import Outputs
from survscan.io.text.table_text import Texts, format_table
from survscan.progress import Progress
from survscan.simulation.inheritance import inherit_genotypes
from survscan.simulation.population import draw_haplotypes, draw_map
from survscan.simulation.sampling_designs import SHAPE, draw_population, lay_out_sibships
from survscan.simulation.study_files import Simulation, pedigree_columns, plant, truth_table, write_genotypes

log = logging.getLogger(__name__)


def run_ascertained(asked: Simulation, tau: float, crossing: float, outputs: Outputs, progress: Progress) -> None:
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
    ids, event = {"FID": Texts.of(people["fid"]), "IID": Texts.of(people["iid"])}, population.event[sampled]
    outputs.file("pheno").write(format_table({**ids, "time": population.age[sampled], "event": event.astype(int)}))
    outputs.file("incidence").write(format_table(population.incidence()))
    outputs.file("truth.tsv").write(truth_table(variants, frequencies, CROSSING=crossing))
    counts = (f"{n:,}" for n in (sampled.sum(), len(children), event.sum(), asked.variants))
    log.info("%s of %s siblings were sampled, with %s events, and %s variants. True tau: %g", *counts, tau)
    log.info("Study: %s.bed, .bim, .fam, .pheno and .incidence; planted effects: %s.truth.tsv", *[outputs.prefix] * 2)
