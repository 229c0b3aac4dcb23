"""The commands against R's coxph."""

import numpy as np
import pytest

from tests.studies import DESIGNS, PLAIN, assert_equals_r, expected, trial


@pytest.mark.parametrize("design", DESIGNS)
def test_score_test(survscan, design):
    assert_equals_r(survscan.assoc(*trial(design), *PLAIN), design)


@pytest.mark.parametrize("design", DESIGNS)
def test_full_fits_and_firth(survscan, design):
    want = expected("variants", design).set_index("SNP")
    got = survscan.assoc(*trial(design), "--mac", 1, "--refit-below", 1).set_index("SNP").loc[want.index]
    # In pairs, only imputed calls bear on v71, and even Firth's estimate is over 600.
    assert got.STATUS[got.STATUS != "OK"].to_dict() == ({"v71": "INFINITE"} if design == "pairs" else {})
    assert want.FIRTH.any() and list(got.METHOD.str.endswith(",firth")) == list(want.FIRTH)
    for firth, tolerance in (False, 6e-6), (True, 2e-4):  # R's general optimiser is the limit for Firth's
        rows = (firth == want.FIRTH) & want.FULL_SE.notna()
        np.testing.assert_allclose(got.BETA[rows], want.FULL_BETA[rows], rtol=tolerance, atol=1e-7)
        np.testing.assert_allclose(got.SE[rows], want.FULL_SE[rows], rtol=tolerance)
    np.testing.assert_allclose(np.log(got.HR), got.BETA, rtol=6e-6, atol=6e-6)


@pytest.mark.parametrize("design", sorted(DESIGNS.keys() - {"unadjusted", "eventless"}))
def test_null_estimates(survscan, design):
    got, want = survscan.table("null", *trial(design)), expected("terms", design)
    assert list(got) == ["TERM", "BETA", "SE", "HR", "P"]
    assert list(got.TERM.str.replace("=", "")) == list(want.TERM.str.replace("factor(arm)", "arm"))
    np.testing.assert_allclose(got.iloc[:, 1:], want.iloc[:, 1:], rtol=6e-6)


def test_level_with_no_events_has_no_estimate_and_spoils_no_other(survscan):
    got = survscan.table("null", *trial("eventless")).set_index("TERM")
    assert got.loc[["clinic=main", "clinic=west"]].isna().all(axis=None)
    np.testing.assert_allclose(got.loc["PC1"], expected("terms", "eventless").iloc[0, 1:].astype(float), rtol=6e-6)
    assert "Warning: infinite estimate for clinic=main, clinic=west" in survscan.messages


def test_null_with_no_covariates_is_a_header(survscan):
    assert survscan.table("null", *trial("unadjusted")).empty
