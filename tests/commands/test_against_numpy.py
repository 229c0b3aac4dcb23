"""The packed scan against the numpy twin, on genotypes that bed-reader writes and reads."""

import numpy as np
import pytest

from tests import twin
from tests.studies import PLAIN, read_genotypes, write_study


def cohort(seed, people, variants=70, covariates=2):
    rng = np.random.default_rng(seed)
    genotypes = rng.binomial(2, rng.beta(0.4, 0.4, variants).clip(0.03, 0.97), (people, variants)).astype(float)
    genotypes[rng.random(genotypes.shape) < rng.choice([0, 0.02, 0.4], variants)] = np.nan
    design = rng.normal(size=(people, covariates))
    time = rng.exponential(size=people) * np.exp(-design[:, :1].sum(axis=1))
    return rng, genotypes, design, time.round(5) + 1e-5, rng.random(people) < 0.6


def compare(survscan, genotypes, design, time, event, entry=None, stratum=None, efron=True, tolerance=6e-6):
    columns = {f"x{k}": column for k, column in enumerate(design.T)}
    options = ["--covar-name", ",".join(columns)] * bool(columns) + ["--ties", "efron" if efron else "breslow"]
    for option, values in ("entry", entry), ("strata", stratum):
        if values is not None:
            columns[option] = values
            options += [f"--{option}", option]
    study = write_study(genotypes, time=time, event=event, **columns)
    got = survscan.assoc(*study, *options, *PLAIN, "--threads", 2).set_index("SNP")
    layout = {"entry": entry, "stratum": stratum, "efron": efron}
    score, variance, _ = twin.score_tests(read_genotypes("made")[0], design, time, event, **layout)
    tested = np.flatnonzero(variance > 1e-8)
    got = got.loc[[f"v{j + 1}" for j in tested]]
    assert len(got) > 0.8 * genotypes.shape[1]
    np.testing.assert_allclose(got.SE, variance[tested] ** -0.5, rtol=tolerance)
    np.testing.assert_allclose(got.BETA * variance[tested] ** 0.5, (score / variance**0.5)[tested], tolerance, 2e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:tests")
class TestScores:
    @pytest.mark.parametrize("people", [61, 62, 63, 64, 65, 128, 257, 1030])
    def test_any_number_of_people(self, survscan, people):
        compare(survscan, *cohort(people, people)[1:])

    @pytest.mark.parametrize("covariates", [0, 1, 3, 4, 7, 12, 33])
    def test_any_number_of_covariates(self, survscan, covariates):
        compare(survscan, *cohort(covariates, 400, covariates=covariates)[1:])

    @pytest.mark.parametrize("efron", [True, False])
    @pytest.mark.parametrize("times", [2, 30, 10**6])
    @pytest.mark.parametrize("strata", [1, 4, 150])
    def test_ties_strata_and_entry(self, survscan, efron, times, strata):
        rng, genotypes, design, time, event = cohort(strata, 600)
        time = np.ceil(time / time.max() * times)
        entry = np.floor(time * rng.random(600) * rng.integers(0, 2, 600))
        compare(survscan, genotypes, design, time, event, entry, rng.integers(0, strata, 600), efron)

    def test_risk_set_that_empties_and_fills_again(self, survscan):
        rng, genotypes, design, time, event = cohort(1, 300)
        wave = 100.0 * rng.integers(0, 3, 300)
        compare(survscan, genotypes, design, wave + time.clip(0, 90), event, entry=wave)

    def test_time_zero(self, survscan):
        _, genotypes, design, time, event = cohort(2, 200)
        compare(survscan, genotypes, design, np.floor(3 * time), event)

    def test_genotype_that_predicts_follow_up(self, survscan):
        """The risk set term is then a large part of the variance."""
        rng, genotypes, design, time, event = cohort(3, 1500, variants=20)
        batch = rng.integers(0, 2, 1500)
        genotypes[:, :10] = rng.binomial(2, 0.05 + 0.9 * batch[:, None], (1500, 10))
        compare(survscan, genotypes, design, time + 3 * batch, event)

    @pytest.mark.parametrize("noise", [1, 0.2, 0.1, 1e-3])
    def test_variant_that_a_covariate_nearly_copies(self, survscan, noise):
        """On both sides of the switch from float32 to float64."""
        rng, genotypes, design, time, event = cohort(4, 500, variants=10)
        genotypes[:, 0] = rng.binomial(2, 0.3, 500)
        design[:, 1] = genotypes[:, 0] + noise * rng.normal(size=500)
        compare(survscan, genotypes, design, time, event, tolerance=1e-5)

    @pytest.mark.parametrize("outlier", [3, 15, 40])
    def test_huge_risk_that_comes_and_goes(self, survscan, outlier):
        """Taking this person out of a running sum must not take everyone else's digits too."""
        rng, genotypes, design, time, event = cohort(5, 300, variants=20)
        entry = (time * rng.random(300) * 0.9).round(6)
        time[0] = np.median(time) + 3e-6
        entry[0], event[0], design[0, 0] = time[0] - 1e-6, True, outlier
        compare(survscan, genotypes, design, time, event, entry)
