from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from survscan.simulation.inheritance import (
    CHROMOSOME_MORGANS,
    build_families,
    draw_correlated_exponentials,
    inherit_genotypes,
)
from survscan.simulation.population import SimulatedVariants
from tests.studies import read_genotypes, read_table

STUDY = ["--bfile", "sim", "--pheno", "sim.pheno", "--time", "time", "--event", "event"]


def simulate(survscan, *options):
    assert survscan.call("simulate", *options, "--out", "sim") == 0, survscan.messages
    fam = pd.read_csv("sim.fam", sep=" ", names=["FID", "IID", "father", "mother", "sex", "trait"], dtype=str)
    children = np.flatnonzero(fam.father != "0")
    fathers, mothers = (pd.Index(fam.IID).get_indexer(fam[parent][children]) for parent in ("father", "mother"))
    return fam, (children, fathers, mothers)


def test_families_are_consistent(survscan):
    options = ["--people", 200, "--families", 29, "--family-shape", "mixed", "--variants", 500, "--missing-calls", 0]
    fam, (children, fathers, mothers) = simulate(survscan, *options)
    assert fam.FID.value_counts().value_counts().to_dict() == {3: 10, 4: 10, 10: 9, 1: 40}
    assert "160 people in 29 families, and 40 unrelated. True heritability: 0.5" in survscan.messages
    assert set(fam.sex[fathers]) == {"1"} and set(fam.sex[mothers]) == {"2"} and set(fam.sex[children]) == {"1", "2"}
    people = read_table("sim.pheno")
    assert people.FID.equals(fam.FID) and ((people.sex == "M") == (fam.sex == "1")).all()
    ancestry, genotypes = people.PC1.to_numpy(), read_genotypes("sim")[0]
    np.testing.assert_allclose(ancestry[children], (ancestry[fathers] + ancestry[mothers]) / 2, atol=1e-4)
    from_parents = genotypes[[fathers, mothers]]
    assert (genotypes[children] >= (from_parents == 2).sum(axis=0)).all()
    assert (genotypes[children] <= (from_parents > 0).sum(axis=0)).all()


def test_king_recovers_the_pedigree(survscan):
    simulate(survscan, "--families", 12, "--family-shape", "three-generations", "--variants", 12_000, "--linkage", 0)
    tables = []
    for source in ("fam", "genotypes"):
        assert survscan.call("kinship", "--bfile", "sim", "--from", source, "--min-kinship=-1", "--out", source) == 0
        tables.append(read_table(f"{source}.kin0").set_index(["IID1", "IID2"]).KINSHIP)
    true, estimate = tables[0].reindex(tables[1].index, fill_value=0), tables[1]
    assert set(true) == {0, 1 / 16, 1 / 8, 1 / 4}
    assert (estimate - true).groupby(true).mean().abs().max() < 0.015 and (estimate - true).abs().max() < 0.1


def test_recombination_follows_haldane():
    """With one copy in each father and none in the mothers, a child's genotype shows which strand was copied."""
    families, place = build_families(60_000, 20_000, "trio"), np.array([0, 1, 10, 100, 0])
    variants = SimulatedVariants(np.array([1, 1, 1, 1, 2]), 500 + place, np.zeros(5), np.empty(0))
    haplotypes = np.zeros((2, 40_000), bool)
    haplotypes[0, ::2] = True
    copied = np.array(list(inherit_genotypes(np.random.default_rng(1), families, variants, [haplotypes] * 5)))[:, 2::3]
    want = [*(1 - np.exp(-2 * CHROMOSOME_MORGANS * place[:4] / 100)) / 2, 0.5]
    np.testing.assert_allclose((copied != copied[0]).mean(axis=1), want, rtol=0.05, atol=0.003)
    np.testing.assert_allclose(copied.mean(axis=1), 0.5, atol=0.015)


@pytest.mark.parametrize("heritability", [0, 0.6, 1])
def test_normal_scores_have_the_copulas_correlation(heritability):
    # Two grandparents, their son and daughter, the son's wife, the daughter's husband, and two children of each.
    eighths = np.array([list(row) for row in [
        "8044002222", "0844002222", "4484004422", "4448002244", "0000804400",
        "0000080044", "2242408411", "2242404811", "2224041184", "2224041148",
    ]], float)  # fmt: skip
    drawn = draw_correlated_exponentials(
        np.random.default_rng(2), build_families(300_000, 30_000, "three-generations"), heritability
    )
    want = heritability * eighths / 8 + (1 - heritability) * np.eye(10)
    np.testing.assert_allclose(np.cov(stats.norm.ppf(stats.expon.cdf(drawn)).reshape(-1, 10).T), want, atol=0.03)
    assert stats.kstest(drawn[9::10], "expon").pvalue > 0.001


def test_written_times_keep_their_marginal_effects_and_their_correlation(survscan):
    options = ["--families", 4000, "--heritability", 0.8, "--variants", 5, "--causal", 0, "--censoring", 0]
    _, (children, fathers, mothers) = simulate(survscan, *options)
    fit = survscan.table("null", *STUDY, "--covar-name", "age,sex,site,PC1")
    assert (abs(fit.BETA - [0.03, 0.25, 0.3, -0.2, 0.2]) < 4 * fit.SE).all()
    people = read_table("sim.pheno")
    site = people.site.map({"east": 0, "north": 0.3, "west": -0.2})
    hazard = people.time**1.5 * np.exp(0.03 * people.age + 0.25 * (people.sex == "M") + site + 0.2 * people.PC1)
    scores = stats.norm.ppf(stats.rankdata(hazard) / (len(people) + 1))
    correlation = np.corrcoef(scores[[children, fathers, mothers]])
    np.testing.assert_allclose(correlation[[0, 0, 1], [1, 2, 2]], [0.4, 0.4, 0], atol=0.05)


def test_seed_decides_families_too(survscan):
    files = []
    for seed in (1, 1, 2):
        simulate(survscan, "--families", 20, "--variants", 40, "--seed", seed)
        files.append(Path("sim.bed").read_bytes() + Path("sim.pheno").read_bytes())
    assert files[0] == files[1] != files[2]


@pytest.mark.parametrize(
    "options, naming",
    [
        (["--heritability", 0], ["--heritability needs --families"]),
        (["--family-shape", "trio"], ["--family-shape needs --families"]),
        (["--families", 30, "--people", 100], ["120 people", "--people 100"]),
        (["--families", 10**9], ["10,000,000"]),
    ],
)
def test_refusals(survscan, options, naming):
    survscan.refuses(*options, command="simulate", code=2, naming=naming)
