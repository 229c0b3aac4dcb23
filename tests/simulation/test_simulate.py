from pathlib import Path

import numpy as np
import pytest

from tests.studies import read_genotypes, read_table

STUDY = ["--bfile", "sim", "--pheno", "sim.pheno", "--time", "time", "--event", "event"]
COVARIATES = ["--covar-name", "age,sex,site,PC1-PC4"]


def simulate(survscan, *options, out="sim"):
    assert survscan.call("simulate", *options, "--out", out) == 0, survscan.messages
    return read_genotypes(out)[0], read_table(f"{out}.pheno"), read_table(f"{out}.truth.tsv")


def test_scan_recovers_the_truth(survscan):
    _, _, truth = simulate(survscan, "--people", 8000, "--variants", 600, "--hazard-ratio", 0.7, "--causal", 2)
    got = survscan.assoc(*STUDY, *COVARIATES).set_index("SNP").loc[truth.SNP].reset_index()
    assert len(truth) == 2 and got[["CHR", "POS", "EFFECT_ALLELE"]].equals(truth[["CHR", "POS", "EFFECT_ALLELE"]])
    assert (abs(got.BETA - np.log(0.7)) < 3 * got.SE).all() and (got.P < 1e-10).all() and (truth.HR == 0.7).all()
    np.testing.assert_allclose(got.EAF, truth.EAF, atol=0.002)
    fit = survscan.table("null", *STUDY, *COVARIATES)
    assert (abs(fit.BETA - [0.03, 0.25, 0.3, -0.2, 0.2, 0, 0, 0]) < 3.5 * fit.SE).all()


def test_null_study_is_inflated_until_ancestry_is_a_covariate(survscan):
    simulate(survscan, "--people", 6000, "--variants", 3000, "--causal", 0, "--rare", 0, "--linkage", 0)
    assert survscan.assoc(*STUDY).CHISQ.mean() > 1.1
    assert survscan.assoc(*STUDY, *COVARIATES).CHISQ.mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("censoring", [0, 0.15, 0.99])
def test_censoring(survscan, censoring):
    _, people, _ = simulate(survscan, "--people", 1000, "--variants", 30, "--censoring", censoring)
    assert people.event.sum() == round(1000 * (1 - censoring))


def test_rare_and_missing_calls(survscan):
    genotypes, _, _ = simulate(survscan, "--variants", 2000, "--rare", 0.6, "--missing-calls", 0.1)
    assert (np.nanmean(genotypes, axis=0) / 2 < 0.015).mean() == pytest.approx(0.6, abs=0.04)
    assert np.isnan(genotypes).mean() == pytest.approx(0.1, abs=0.002)


def test_linkage_decays_and_ends_with_the_chromosome(survscan):
    genotypes, _, _ = simulate(survscan, "--variants", 400, "--rare", 0, "--missing-calls", 0, "--chromosomes", 2)
    r2 = np.corrcoef(genotypes.T) ** 2
    assert r2.diagonal(1).mean() > 0.5 > r2.diagonal(8).mean() > 0.05 > r2.diagonal(40).mean()
    assert r2[199, 200] < 0.01


def test_seed_decides_everything(survscan):
    for out, seed in ("a", 1), ("b", 1), ("c", 2):
        simulate(survscan, "--people", 51, "--variants", 40, "--seed", seed, out=out)
    for suffix in ("bed", "bim", "pheno", "truth.tsv"):
        assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes() != Path(f"c.{suffix}").read_bytes()


def test_more_effects_than_candidates(survscan):
    survscan.refuses("--rare", 1, command="simulate", code=2, naming=["--causal 3", "--causal-maf"])
    _, _, truth = simulate(survscan, "--rare", 1, "--variants", 200, "--causal-maf", 0.002, 0.01)
    assert len(truth) == 3 and (truth.EAF < 0.02).all()
