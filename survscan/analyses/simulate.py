"""`survscan simulate`: write a synthetic study and its truth."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from survscan.analyses.blocks import Progress
from survscan.arrays import Floats, Integers
from survscan.errors import UsageError
from survscan.formats.output import Outputs
from survscan.formats.plink_writer import MISSING_CALL, write_plink
from survscan.formats.rows import Cells, Texts, format_table
from survscan.simulation.genotypes import VariantMap, draw_genotypes, draw_map
from survscan.simulation.outcomes import SITES, Covariates, draw_covariates, draw_outcomes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Simulation:
    people: int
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


def run_simulate(asked: Simulation, outputs: Outputs, progress: Progress) -> None:
    # A stream for each part, so that a change to one option leaves the other parts as they were.
    for_map, for_people, for_causal, for_calls, for_gaps, for_outcomes = np.random.default_rng(asked.seed).spawn(6)
    variants = draw_map(for_map, asked.variants, asked.chromosomes, asked.rare, asked.people)
    covariates = draw_covariates(for_people, asked.people, asked.components)
    causal, beta = _plant(for_causal, variants, asked), math.log(asked.hazard_ratio)
    ids, names = [f"p{i + 1}" for i in range(asked.people)], [f"snp{j + 1}" for j in range(asked.variants)]
    predictor: Floats = np.sum([effect * values for effect, values in covariates.effects().values()], axis=0)
    frequencies = dict.fromkeys(causal.tolist(), math.nan)

    def calls() -> Iterator[Any]:
        with progress(asked.variants, "variants") as advance:
            for j, copies in enumerate(draw_genotypes(for_calls, variants, covariates.components[0], asked.linkage)):
                if j in frequencies:
                    predictor[:] += beta * copies
                    frequencies[j] = copies.mean() / 2
                gaps = for_gaps.choice(
                    asked.people, for_gaps.binomial(asked.people, asked.missing_calls), replace=False
                )
                copies[gaps] = MISSING_CALL
                advance(1)
                yield copies

    people = {"fid": ids, "iid": ids, "sex": 2 - covariates.male, "pheno": ["-9"] * asked.people}
    places = {"chromosome": variants.chromosome.astype(str), "sid": names, "bp_position": variants.position}
    alleles = {"allele_1": variants.alleles[:, 0], "allele_2": variants.alleles[:, 1]}
    write_plink(outputs, people | places | alleles, calls())

    days, event = draw_outcomes(for_outcomes, predictor, asked.censoring)
    outcome: dict[str, Cells] = {"FID": Texts.of(ids), "IID": Texts.of(ids), "time": days, "event": event.astype(int)}
    outputs.file("pheno").write(format_table(outcome | _covariate_columns(covariates)))
    outputs.file("truth.tsv").write(_truth(variants, names, frequencies, beta))
    effects = ", ".join(f"{term} {effect:g}" for term, (effect, _) in covariates.effects().items())
    log.info(
        "%s people with %s events, and %s variants", *(f"{n:,}" for n in (asked.people, event.sum(), asked.variants))
    )
    log.info("True log hazard ratios: %s, and %.6g for each of %d variants", effects, beta, asked.causal)
    log.info("Study: %s.bed, .bim, .fam and .pheno; planted effects: %s.truth.tsv", outputs.prefix, outputs.prefix)


def _plant(rng: np.random.Generator, variants: VariantMap, asked: Simulation) -> Integers:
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


def _covariate_columns(covariates: Covariates) -> dict[str, Cells]:
    sex, site = Texts.of("FM").take(covariates.male.astype(int)), Texts.of(SITES).take(covariates.site)
    components = {f"PC{k}": values for k, values in enumerate(covariates.components, 1)}
    return {"age": covariates.age, "sex": sex, "site": site, **components}


def _truth(variants: VariantMap, names: list[str], frequencies: dict[int, float], beta: float) -> bytes:
    causal = np.array(list(frequencies), np.int64)
    return format_table(
        {
            "CHR": variants.chromosome[causal],
            "POS": variants.position[causal],
            "SNP": Texts.of([names[j] for j in frequencies]),
            "EFFECT_ALLELE": Texts.of(variants.alleles[causal, 0].tolist()),
            "OTHER_ALLELE": Texts.of(variants.alleles[causal, 1].tolist()),
            "EAF": np.array(list(frequencies.values())),
            "BETA": np.full(len(causal), beta),
            "HR": np.full(len(causal), math.exp(beta)),
        }
    )
