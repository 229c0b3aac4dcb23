"""The choices that are both an option's values and a setting of the statistics.

This module imports nothing heavy, so that the command line can list the choices in its help without loading numpy.
"""

from enum import StrEnum


class Coding(StrEnum):
    """How the copies of the minor allele enter a model."""

    ADDITIVE = "additive"
    DOMINANT = "dominant"
    RECESSIVE = "recessive"
    GENOTYPIC = "genotypic"

    @property
    def values_by_copies(self) -> tuple[int, int, int]:
        """The coded value of no, one and two copies.

        The genotypic coding has two columns. This is the heterozygotes', and the other is the recessive one.
        """
        return _VALUES_BY_COPIES[self]


_VALUES_BY_COPIES = {
    Coding.ADDITIVE: (0, 1, 2),
    Coding.DOMINANT: (0, 1, 1),
    Coding.RECESSIVE: (0, 0, 1),
    Coding.GENOTYPIC: (0, 1, 0),
}


class Variance(StrEnum):
    """The covariance that a set's scores are tested against."""

    MODEL = "model"
    ROBUST = "robust"
    UNCENTRED = "uncentred"
