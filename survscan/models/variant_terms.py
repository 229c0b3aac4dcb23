"""The columns that a variant adds to a model's design.

A variant has one coded column, or two under the genotypic coding. With an interaction, its one coded column is followed
by that column's product with each term of the interacting covariate.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FlagMatrix, Flags, FloatArray, FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.choices import Coding
from survscan.genotypes.calls import GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.cox.cholesky import FITTED


@dataclass(frozen=True)
class InteractionCovariate:
    """The covariate that variants interact with. A categorical one has a term for each level but the first."""

    rows: FloatMatrix  # (terms, people): each term, centred and scaled
    # (1 + terms, 1 + terms): turns the coefficients of the variant and its products with `rows` into those for the
    # covariate as the user gave it.
    to_user_scale: FloatMatrix
    names: tuple[str, ...]  # of the terms

    @classmethod
    def of(cls, rows: FloatMatrix, names: tuple[str, ...] = ()) -> Self:
        """Centre and scale the terms, which come as the user gave them: (terms, people)."""
        mean = rows.mean(axis=1)
        scale = rows.std(axis=1)
        to_user_scale = np.diag(np.append(1, 1 / scale))
        to_user_scale[0, 1:] = -mean / scale
        standardised = (rows - mean[:, None]) / scale[:, None]
        return cls(standardised, to_user_scale, names)

    @property
    def scale(self) -> Floats:
        """The standard deviation of each term, as the user gave it."""
        return 1 / self.to_user_scale.diagonal()[1:]

    @property
    def levels(self) -> Integers | None:
        """Each person's level, counted from 0 for the reference; None unless every term has just two values."""
        is_highest = self.rows == self.rows.max(axis=1, keepdims=True)
        is_lowest = self.rows == self.rows.min(axis=1, keepdims=True)
        if not (is_highest | is_lowest).all():
            return None
        level_of_term = np.arange(1, len(self.rows) + 1)
        return level_of_term @ is_highest  # the terms are indicators, and a person has at most one


class VariantDesign(NamedTuple):
    """One variant's part of the design, in the order of the data."""

    columns: FloatMatrix  # (people, width)
    kept: Flags | None  # (people,): who is in the variant's fit, or None if everyone is


class ReportedEstimates(NamedTuple):
    """Variants' coefficients and standard errors as users read them. Each is (variants, width)."""

    beta: FloatMatrix
    se: FloatMatrix


@dataclass(frozen=True)
class VariantTerms:
    """The `width` columns of each variant in a block. The first `adjusted_columns` are not tested, and the rest are."""

    coded: tuple[GenotypeColumns, ...]  # one or two, each with a column for every variant
    coding: Coding
    interaction: InteractionCovariate | None
    drop_missing: bool  # whether people with no call are left out; if not, they have the column's mean
    # (variants, width), as `kernels.cox.cholesky` names the states. A column whose state is not FITTED is taken as 0,
    # and keeps that state in a fit. None stands for all FITTED.
    column_states: IntegerMatrix | None = None

    @classmethod
    def of(
        cls, calls: GenotypeBlock, coding: Coding, interaction: InteractionCovariate | None, drop_missing: bool
    ) -> Self:
        """Code a block of variants: by the effect allele under the additive coding, and else by the minor allele."""
        coded: tuple[GenotypeColumns, ...]
        if coding == Coding.ADDITIVE:
            coded = (GenotypeColumns.of_effect_allele(calls),)
        elif coding == Coding.GENOTYPIC:
            # The homozygotes come first: their score is the more skewed, and gets a saddlepoint of its own.
            homozygotes = GenotypeColumns.of_minor_allele(calls, Coding.RECESSIVE)
            heterozygotes = GenotypeColumns.of_minor_allele(calls, Coding.GENOTYPIC)
            coded = (homozygotes, heterozygotes)
        else:
            coded = (GenotypeColumns.of_minor_allele(calls, coding),)
        return cls(coded, coding, interaction, drop_missing)

    def __len__(self) -> int:
        return len(self.calls)

    def take(self, variants: Integers) -> Self:
        """Some of the variants, by their indices in rising order."""
        if len(variants) == len(self):
            return self
        coded = tuple(columns.take(variants) for columns in self.coded)
        column_states = None if self.column_states is None else self.column_states[variants]
        return replace(self, coded=coded, column_states=column_states)

    @property
    def calls(self) -> GenotypeBlock:
        return self.coded[0].calls

    @property
    def adjusted_columns(self) -> int:
        """The test of an interaction adjusts for the variant's main effect, which is its first column."""
        return 0 if self.interaction is None else 1

    @property
    def width(self) -> int:
        """The number of columns that each variant has."""
        products = len(self.interaction.rows) if self.interaction else 0
        return len(self.coded) + products

    @property
    def varies(self) -> Flags:
        """For each variant, whether any of its coded columns differs between people."""
        if self.coding == Coding.ADDITIVE:
            return self.calls.varies
        return np.any([columns.varies for columns in self.coded], axis=0)

    @property
    def has_missing_calls(self) -> Flags:
        return self.calls.people_called < self.calls.sample.size

    @property
    def values(self) -> FloatArray:
        """The centred value of each genotype code: (variants, width, 4).

        A person's entry in a column is the value of their code, times their entry in that row of `multipliers`.
        """
        values = np.stack([columns.centred for columns in self.coded], axis=1)
        values = values.repeat(self.width // len(self.coded), axis=1)
        if self.column_states is None:
            return values
        is_fitted = self.column_states == FITTED
        return np.where(is_fitted[:, :, None], values, 0)

    @property
    def multipliers(self) -> FloatMatrix:
        """(width, people): 1 for a coded column, and the covariate's term for a product."""
        ones = np.ones((len(self.coded), self.calls.sample.size))
        return np.vstack([ones, self.interaction.rows]) if self.interaction else ones

    @property
    def value_per_copy(self) -> Floats:
        """The value that a copy of each variant has in its columns: 2 where everyone is haploid, and else 1."""
        if self.coding == Coding.ADDITIVE and self.calls.ploidy:
            return np.where(self.calls.ploidy.all_haploid, 2.0, 1.0)
        return np.ones(len(self))

    def design_of(self, variant: int) -> VariantDesign:
        """Decode the columns of the variant with this index in the block."""
        rows = np.array([columns.centred_column(variant) for columns in self.coded]) * self.multipliers
        if self.column_states is not None:
            rows[self.column_states[variant] != FITTED] = 0
        kept = None
        if self.drop_missing and self.has_missing_calls[variant]:
            kept = ~np.isnan(self.calls.centred_genotype(variant))
        return VariantDesign(rows.T, kept)

    def reported_estimates(self, beta: FloatMatrix, covariance: FloatArray, estimable: FlagMatrix) -> ReportedEstimates:
        """Put fitted coefficients on the user's scale: per copy, and per unit of an interaction's covariate.

        beta: (variants, width), the coefficients of these columns.
        covariance: (variants, width, width), of those.
        estimable: (variants, width). The others are NaN, and with an interaction so are all of their variant's.
        """
        if self.interaction:
            to_user_scale = self.interaction.to_user_scale
            estimable = estimable & estimable.all(axis=1, keepdims=True)
            beta = (beta[:, None] * to_user_scale).sum(axis=2)
            covariance = to_user_scale @ covariance @ to_user_scale.T
        per_copy = np.where(estimable, self.value_per_copy[:, None], np.nan)
        se = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
        return ReportedEstimates(beta=per_copy * beta, se=per_copy * se)
