"""Turning the fields GT, DS and GP of a VCF record into dosages of each ALT allele.

GT is the hard call, DS the dosage of each ALT allele, and GP the probability of each genotype. Dosages come out in the
form of `kernels.genotypes.dosage_rows`, where a haploid genotype is doubled, so that all run from 0 to 2. Ploidy is
coded as in `record_files`. Alleles are numbered from 0 for REF, and `allele_count` includes REF.
"""

from typing import Any, NamedTuple

import numpy as np

from survscan.arrays import Bytes, Integers, SingleMatrix, Singles
from survscan.genotypes.ploidy import Inheritance, Sex
from survscan.io.genotypes.record_files import HETEROZYGOUS, LIKELY_HAPLOID, MIN_PROBABILITY_SUM, BrokenRecordError
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE

_MISSING_ALLELE = -1  # cyvcf2's code for a dot in GT
_NO_SUCH_COPY = -2  # its code for the second allele of a haploid call
_ROUNDING_TOLERANCE = 0.02  # how far a dosage, or a sum of probabilities, may pass its limit
_MAX_PHRED_SUM = 1.15  # of probabilities that were phred-scaled; rounding to whole numbers moves each by up to 12%


class RecordGenotypes(NamedTuple):
    """The genotypes of one record."""

    dosages: SingleMatrix  # (ALT alleles, people)
    ploidy: Bytes  # (people,)


@np.errstate(all="ignore")  # htslib's missing value is a signalling NaN
def read_record_genotypes(
    record: Any, field: str | None, allele_count: int, inheritance: int, sexes: Integers
) -> RecordGenotypes:
    """The genotypes of a record. It raises `BrokenRecordError` if they cannot be read.

    Args:
        record: The record, as cyvcf2 has parsed it.
        field: "DS" or "GP" to read dosages, or None to read the hard calls in GT.
        allele_count: The number of its alleles.
        inheritance: The code of `Inheritance` for its chromosome.
        sexes: `(people,)` codes of `Sex`.
    """
    record_fields = record.FORMAT
    heterozygous = np.zeros(len(sexes), bool)
    if "GT" in record_fields:
        dosages, ploidy = _from_calls(_allele_codes(record), allele_count, inheritance, sexes)
        if inheritance:
            heterozygous = (dosages == 1).any(axis=0)
    elif field not in record_fields:
        raise BrokenRecordError(f"it has no GT or {field}" if field else "it has no GT")
    elif field == "DS" and inheritance:  # on X, Y or MT
        raise BrokenRecordError("it has no GT to tell whose DS is that of one copy")
    else:
        dosages = np.full((allele_count - 1, len(sexes)), MISSING_DOSAGE, np.float32)
        ploidy = np.zeros(len(sexes), np.uint8)

    if field in record_fields:
        values = record.format(field)
        if values is None or values.dtype != np.float32:
            raise BrokenRecordError(f"its {field} is not of the type Float")
        if not np.isnan(values).all():
            if field == "GP":
                imputed = _from_probabilities(values.T, allele_count, inheritance, ploidy)
            else:
                imputed = _from_dosages(values.T, ploidy)
            if len(imputed) != allele_count - 1:
                raise BrokenRecordError(f"its DS has {len(imputed)} values, for {allele_count - 1} ALT alleles")
            dosages = np.where(np.isnan(imputed), dosages, imputed)  # plink2 writes no DS for a sure call
    ploidy[heterozygous] = HETEROZYGOUS
    ploidy[dosages[0] < 0] = 0
    return RecordGenotypes(dosages, ploidy)


def _allele_codes(record: Any) -> Any:
    """The alleles in GT, as a `(people, copies)` matrix."""
    try:
        return record.genotype.array()[:, :-1]  # the last column tells the phase
    except Exception:  # cyvcf2 raises nothing narrower
        raise BrokenRecordError("its GT holds no calls") from None


def _from_calls(codes: Any, allele_count: int, inheritance: int, sexes: Integers) -> tuple[SingleMatrix, Bytes]:
    """The dosages and the ploidy that GT gives. A call that lacks one allele, as in ./1, is missing."""
    if (codes[:, 2:] != _NO_SUCH_COPY).any():
        raise BrokenRecordError("someone has more than two copies of the chromosome")
    if codes.max() >= allele_count:
        raise BrokenRecordError(f"a GT has the allele {codes.max()}, and the last ALT is {allele_count - 1}")
    all_haploid = codes.shape[1] == 1
    first_allele = codes[:, 0]
    last_allele = codes[:, 0 if all_haploid else 1]
    haploid = (last_allele == _NO_SUCH_COPY) | all_haploid
    second_allele = np.where(haploid, first_allele, last_allele)  # so a haploid call becomes a homozygote
    called = np.minimum(first_allele, second_allele) > _MISSING_ALLELE

    alt_alleles = np.arange(1, allele_count, dtype=codes.dtype)[:, None]
    copies = np.add(first_allele == alt_alleles, second_allele == alt_alleles, dtype=np.float32)
    dosages = np.where(called, copies, np.float32(MISSING_DOSAGE))
    ploidy = np.where(haploid, called, 2).astype(np.uint8)  # a lone dot gives 0, for unknown

    # Programs mix up . and ./. for no call. A female on X has two copies, and a male as many as the other males.
    # Only a homozygote shows that those have two, since plink2 writes 0/1 among haploid calls.
    male = sexes == Sex.MALE
    if inheritance and not (male & called & ~haploid & (first_allele == second_allele)).any():  # on X, Y or MT
        written_as_haploid = haploid & ((sexes != Sex.FEMALE) | (inheritance != Inheritance.X))
        male_among_haploids = male & (ploidy == 1).any()
        ploidy[~called & (written_as_haploid | male_among_haploids)] = LIKELY_HAPLOID
    return dosages, ploidy


def _from_dosages(values: SingleMatrix, ploidy: Bytes) -> SingleMatrix:
    """The dosages that the `(ALT alleles, people)` values of DS give, with NaN where there is none."""
    dosages = values * np.where(ploidy % 2, np.float32(2), np.float32(1))  # an odd ploidy is haploid
    out_of_range = values[np.abs(dosages - 1) > 1 + _ROUNDING_TOLERANCE]
    if len(out_of_range):
        raise BrokenRecordError(f"a DS is {out_of_range[0]:g}, and must be from 0 to the number of alleles in its GT")
    return dosages.clip(0, 2)


def _from_probabilities(values: SingleMatrix, allele_count: int, inheritance: int, ploidy: Bytes) -> SingleMatrix:
    """The dosages that the `(genotypes, people)` values of GP give, with NaN where there is none.

    Diploid genotypes come in the order 00, 01, 11, 02, 12, 22, and a haploid person has one value for each allele. So
    where GT leaves someone's ploidy open, their number of values tells it, and `ploidy` is updated in place.
    """
    higher_allele, lower_allele = np.tril_indices(allele_count)  # of each diploid genotype
    genotype_count = len(lower_allele)
    is_given = ~np.isnan(values)
    probabilities = np.nan_to_num(values)  # a merge leaves dots for another study's alleles

    may_be_haploid = (ploidy == 1) | ((ploidy != 2) & bool(inheritance))
    haploid = may_be_haploid & ~is_given[allele_count:].any(axis=0)
    if len(values) != genotype_count:
        all_haploid = len(values) == allele_count and not (is_given[0] & ~haploid).any()
        if not all_haploid:
            raise BrokenRecordError(f"its GP has {len(values)} values, where two copies need {genotype_count}")
    total = probabilities.sum(axis=0)
    if total.max() > 1 + _ROUNDING_TOLERANCE and (unscaled := _from_phred_scale(values, total)) is not None:
        probabilities = unscaled
        total = probabilities.sum(axis=0)
    if probabilities.min() < 0 or total.max() > 1 + _ROUNDING_TOLERANCE:
        raise BrokenRecordError(f"a GP does not hold probabilities: they add up to {total.max():g}")

    alt_alleles = np.arange(1, allele_count)[:, None]
    copies_in_genotype = np.add(higher_allele == alt_alleles, lower_allele == alt_alleles, dtype=np.float32)
    expected_copies = np.where(
        haploid, 2 * probabilities[1:allele_count], copies_in_genotype[:, : len(values)] @ probabilities
    )
    is_called = total > MIN_PROBABILITY_SUM
    ploidy[:] = np.where(is_called & (ploidy != 1), np.where(haploid, 1, 2), ploidy)
    return (expected_copies / np.where(is_called, total, np.float32(np.nan))).clip(0, 2)


def _from_phred_scale(values: SingleMatrix, value_sums: Singles) -> SingleMatrix | None:
    """The probabilities, if the `(genotypes, people)` values of GP are −10 log₁₀ of them, as up to VCF 4.2; else None.

    Most files of that version hold plain probabilities, so the values must tell. On the phred scale nobody's add up to
    1 or less, unless all are 0 for no call, and the probabilities that they stand for add up to 1.
    """
    has_values = value_sums > 0
    if (values < 0).any() or (value_sums[has_values] <= 1 + _ROUNDING_TOLERANCE).any():
        return None
    probabilities = np.nan_to_num(10 ** (values / -10)) * has_values
    total = probabilities.sum(axis=0)
    if not MIN_PROBABILITY_SUM < total.max() <= _MAX_PHRED_SUM:
        return None
    return probabilities / np.maximum(total, 1)
