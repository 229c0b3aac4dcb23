"""Who is genotyped in case-cohort and nested case-control studies."""

import numpy as np
import pytest

from survscan.simulation.sampling_designs import sample_case_cohort, sample_nested_case_control

TIME, EVENT = np.array([3, 1, 2, 3, 5, 6, 6, 6]), np.array([1, 0, 1, 0, 1, 0, 0, 0], bool)


@pytest.mark.parametrize(
    ("design", "chances"),
    [
        (sample_case_cohort, [1, 0.6, 1, 0.6, 1, 0.6, 0.6, 0.6]),
        # The cases at 2, 3 and 5 each draw one of 6, 5 and 3 others.
        (sample_nested_case_control, [1, 0, 1, 1 - 5 / 6 * 4 / 5, 1, *[1 - 5 / 6 * 4 / 5 * 2 / 3] * 3]),
    ],
)
def test_people_are_drawn_with_the_stated_chances(design, chances):
    rng = np.random.default_rng(1)
    chosen, stated = zip(*(design(rng, TIME, EVENT, 1) for _ in range(4000)), strict=True)
    np.testing.assert_allclose(stated[0], chances)
    np.testing.assert_allclose(np.mean(chosen, axis=0), chances, atol=0.03)


@pytest.mark.parametrize(
    ("options", "naming"),
    [(["--controls", 3], ["needs --sampling"]), (["--sampling", "case-cohort", "--families", 9], ["--families"])],
)
def test_idle_options_are_refused(survscan, options, naming):
    survscan.refuses(*options, command="simulate", code=2, naming=naming)
