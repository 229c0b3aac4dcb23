"""Compiled code on other processors, with the bounds of arrays checked."""

import platform

import numpy as np
import pytest

from survscan.kernels import jit
from tests.studies import PLAIN, assert_equals_r, read_table, trial

pytestmark = [pytest.mark.slow, pytest.mark.ci]

SCAN = ["assoc", *trial("full"), *PLAIN]


@pytest.mark.parametrize("processor", ["generic", "haswell"])
def test_plainer_processor_with_bounds_checked(survscan, processor):
    if processor == "haswell" and (platform.machine() != "x86_64" or "+avx2" not in jit.processor_features()):
        pytest.skip("this processor cannot run AVX2")
    survscan.on_plain_processor(*SCAN, "--out", "plain", processor=processor)
    assert_equals_r(read_table("plain.assoc.tsv"), "full")
    np.testing.assert_allclose(read_table("plain.assoc.tsv").P, survscan.assoc(*SCAN[1:]).P, rtol=1e-5)


def test_sets_with_bounds_checked(survscan):
    sets = [*trial("full"), "--window", 12, "--coding", "recessive", "--test", "kernel,burden,skato", "--kernel", "ibs"]
    survscan.on_plain_processor("sets", *sets, "--variance", "robust", "--out", "plain")
    np.testing.assert_allclose(
        read_table("plain.sets.tsv").P, survscan.sets(*sets, "--variance", "robust").P, rtol=1e-5
    )


def test_permutations_with_bounds_checked(survscan):
    scan = ["permute", *trial("full"), "--coding", "genotypic", "--resamples", 301, "--refit-below", 0]
    survscan.on_plain_processor(*scan, "--out", "plain")
    np.testing.assert_array_equal(read_table("plain.permute.tsv").P_STEPDOWN, survscan.table(*scan).P_STEPDOWN)


def test_ranks_with_bounds_checked(survscan):
    scan = ["assoc", *trial()[:4], "--model", "rank", "--trait", "months", "--covar-name", "age,PC1", "--resamples", 21]
    survscan.on_plain_processor(*scan, "--out", "plain")
    np.testing.assert_allclose(read_table("plain.assoc.tsv").P, survscan.table(*scan).P, rtol=1e-4)


def test_curves_with_bounds_checked(survscan):
    survscan.does("simulate", "--ascertained", "--families", 400, "--variants", 9, "--causal", 1, "--out", "made")
    scan = ["curves", "--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event"]
    scan += ["--cluster", "FID", "--incidence", "made.incidence", "--copula-check", "--resamples", 30]
    survscan.on_plain_processor(*scan, "--out", "plain")
    np.testing.assert_array_equal(read_table("plain.curves.tsv").P, survscan.table(*scan).P)


def test_haplo_with_bounds_checked(survscan):
    survscan.does("simulate", "--sampling", "case-cohort", "--people", 500, "--variants", 66, "--out", "made")
    scan = ["haplo", "--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event", "--chr", "1-3"]
    scan += ["--window", 3, "--coding", "genotypic", "--interaction", "age", "--transform", "po"]
    survscan.on_plain_processor(*scan, "--out", "plain")
    np.testing.assert_allclose(read_table("plain.haplo.tsv").P, survscan.table(*scan).P, rtol=1e-4)
