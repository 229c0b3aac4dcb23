import numpy as np
import pytest

from survscan.choices import Coding
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.genotypes.packed_calls import END_PADDING
from survscan.models.calibration.genotype_groups import GenotypeGrouper


@pytest.mark.parametrize("class_count, most_chance", [(1, 0), (1, 0.5), (3, 0)])
def test_sums_by_genotype_are_the_same_for_rare_and_common_variants(class_count, most_chance):
    """Common variants in one class with no chance take a kernel of their own."""
    rng = np.random.default_rng(1)
    frequencies = np.array([0.01, 0.05, 0.15, 0.5, 0.8, 0.99])
    codes = np.array([3, 2, 0], np.uint8)[rng.binomial(2, frequencies[:, None], (6, 1004))]
    codes[rng.random(codes.shape) < 0.03] = 1
    packed = codes[:, 0::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    positions = rng.permutation(1001)[:900]  # the last three calls of a row are padding
    sample = AnalysedPeople(positions, 1001, np.ones(900, bool))
    calls = HardCalls.from_rows(np.append(packed, np.zeros(END_PADDING, np.uint8)), np.arange(6) * 251, sample)
    classes = rng.integers(0, class_count, 900)
    expected, tracked = rng.random(900), rng.normal(size=900)

    grouper = GenotypeGrouper(sample, classes, expected, most_chance * rng.random(900), tracked)
    sums = grouper.of_columns(GenotypeColumns.of_minor_allele(calls, Coding.ADDITIVE))

    for variant, own_codes in enumerate(codes[:, positions]):
        for got, quantity in (sums.expected, expected), (sums.statistic_sums, tracked):
            want = np.bincount(4 * classes + own_codes, quantity, 4 * class_count)
            np.testing.assert_allclose(got[variant].ravel(), want, atol=1e-5)
