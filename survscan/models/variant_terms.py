"""The columns that a variant adds to a model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survscan.arrays import FlagMatrix, Flags, FloatArray, FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.choices import Coding
from survscan.genotypes.calls import GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.cox.cholesky import FITTED


@dataclass(frozen=True)
class InteractionCovariate:
    """The covariate of an interaction: a row for each of its terms, centred and scaled."""

    rows: FloatMatrix
    to_user_scale: (
        FloatMatrix  # turns the coefficients of the variant and its products into those for the covariate as given
    )
    names: tuple[str, ...]

    @classmethod
    def of(cls, rows: FloatMatrix, names: tuple[str, ...] = ()) -> Self:
        mean, scale = rows.mean(axis=1), rows.std(axis=1)
        to_user = np.diag(np.append(1, 1 / scale))
        to_user[0, 1:] = -mean / scale
        return cls((rows - mean[:, None]) / scale[:, None], to_user, names)

    @property
    def scale(self) -> Floats:
        """The standard deviation of each term, as the user gave it."""
        return 1 / self.to_user_scale.diagonal()[1:]

    @property
    def levels(self) -> Integers | None:
        """Each person's, unless the covariate has many values."""
        high = self.rows == self.rows.max(axis=1, keepdims=True)
        two_valued = (high | (self.rows == self.rows.min(axis=1, keepdims=True))).all()
        return np.arange(1, len(high) + 1) @ high if two_valued else None


@dataclass(frozen=True)
class VariantTerms:
    """For a block of variants. The first `main` columns are adjusted for, and the others are tested."""

    coded: tuple[GenotypeColumns, ...]
    coding: Coding
    interaction: InteractionCovariate | None
    drop_missing: bool  # people with no call, who otherwise have the mean
    column_states: IntegerMatrix | None = None  # the state of a column that is to be 0, and FITTED for the others

    @classmethod
    def of(cls, calls: GenotypeBlock, coding: Coding, modifiers: InteractionCovariate | None, drop: bool) -> Self:
        """The homozygotes come first: their score is the more skewed, and gets a saddlepoint of its own."""
        if coding == Coding.ADDITIVE:
            return cls((GenotypeColumns.of_effect_allele(calls),), coding, modifiers, drop)
        codings = (Coding.RECESSIVE, coding) if coding == Coding.GENOTYPIC else (coding,)
        return cls(tuple(GenotypeColumns.of_minor_allele(calls, each) for each in codings), coding, modifiers, drop)

    def __len__(self) -> int:
        return len(self.calls)

    def take(self, variants: Integers) -> Self:
        if len(variants) == len(self):
            return self
        silenced = None if self.column_states is None else self.column_states[variants]
        return replace(self, coded=tuple(columns.take(variants) for columns in self.coded), column_states=silenced)

    @property
    def calls(self) -> GenotypeBlock:
        return self.coded[0].calls

    @property
    def adjusted_columns(self) -> int:
        return int(self.interaction is not None)

    @property
    def width(self) -> int:
        return len(self.coded) + (len(self.interaction.rows) if self.interaction else 0)

    @property
    def varies(self) -> Flags:
        return self.calls.varies if self.coding == Coding.ADDITIVE else np.any([x.varies for x in self.coded], axis=0)

    @property
    def has_missing_calls(self) -> Flags:
        return self.calls.people_called < self.calls.sample.size

    @property
    def values(self) -> FloatArray:
        """By variant, column and code, centred. A column is these values times its row of `factors`."""
        values = np.stack([columns.centred for columns in self.coded], axis=1)
        values = values.repeat(self.width // len(self.coded), axis=1)
        return values if self.column_states is None else values * (self.column_states == FITTED)[:, :, None]

    @property
    def multipliers(self) -> FloatMatrix:
        ones = np.ones((len(self.coded), self.calls.sample.size))
        return np.vstack([ones, self.interaction.rows]) if self.interaction else ones

    @property
    def value_per_copy(self) -> Floats:
        """The value that a copy of each variant has in its columns: 2 where everyone is haploid, and else 1."""
        if self.coding == Coding.ADDITIVE and self.calls.ploidy:
            return np.where(self.calls.ploidy.all_haploid, 2.0, 1.0)
        return np.ones(len(self))

    def design_of(self, variant: int) -> tuple[FloatMatrix, Flags | None]:
        """Its columns, with a row a person, and who is kept if not all are."""
        columns = np.array([each.centred_column(variant) for each in self.coded]) * self.multipliers
        if self.column_states is not None:
            columns[self.column_states[variant] != FITTED] = 0
        return columns.T, ~np.isnan(
            self.calls.centred_genotype(variant)
        ) if self.drop_missing and self.has_missing_calls[variant] else None

    def reported_estimates(
        self, beta: FloatMatrix, covariance: FloatArray, known: FlagMatrix
    ) -> tuple[FloatMatrix, FloatMatrix]:
        """Coefficients and standard errors as users read them; NaN where they are not `known`."""
        if self.interaction:
            to_user, known = self.interaction.to_user_scale, known & known.all(axis=1, keepdims=True)
            beta, covariance = (beta[:, None] * to_user).sum(axis=2), to_user @ covariance @ to_user.T
        unit = np.where(known, self.value_per_copy[:, None], np.nan)
        return unit * beta, unit * np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
