"""The fields GT, DS and GP of a record that cyvcf2 has parsed, as the copies of each ALT allele."""

from typing import Any

import numpy as np

from survscan.arrays import Bytes, Integers, SingleMatrix
from survscan.genotypes.ploidy import Inheritance, Sex
from survscan.io.genotypes.record_files import LEAST_TOTAL, LIKELY_ONE, BrokenRecordError
from survscan.kernels.genotypes.dosage_rows import NO_DOSAGE

_NO_CALL, _NO_COPY = -1, -2  # cyvcf2's codes for a dot, and for the second allele of a haploid call
_ROUNDING = 0.02


@np.errstate(all="ignore")  # htslib's missing value is a NaN that signals
def read_genotypes(
    record: Any, field: str | None, alleles: int, inheritance: int, sexes: Integers
) -> tuple[SingleMatrix, Bytes]:
    """A row for each ALT allele, as `kernels.dosages` has them, and each person's ploidy, as in `Decoded`."""
    fields, people = record.FORMAT, len(sexes)
    if "GT" in fields:
        copies, ploidy = _calls(_allele_codes(record), alleles, inheritance, sexes)
    elif field not in fields:
        raise BrokenRecordError(f"it has no {' or '.join(filter(None, ['GT', field]))}")
    elif field == "DS" and inheritance:
        raise BrokenRecordError("it has no GT to tell whose DS is that of one copy")
    else:
        copies, ploidy = np.full((alleles - 1, people), NO_DOSAGE, np.float32), np.zeros(people, np.uint8)
    if field in fields:
        values = record.format(field)
        if values is None or values.dtype != np.float32:
            raise BrokenRecordError(f"its {field} is not of the type Float")
        if not np.isnan(values).all():
            if field == "GP":
                dosages = _from_probabilities(values.T, alleles, inheritance, ploidy)
            else:
                dosages = _dosages(values.T, ploidy)
            if len(dosages) != alleles - 1:
                raise BrokenRecordError(f"its DS has {len(dosages)} values, for {alleles - 1} ALT alleles")
            copies = np.where(np.isnan(dosages), copies, dosages)  # plink2 gives a sure call no DS
    ploidy[copies[0] < 0] = 0
    return copies, ploidy


def _allele_codes(record: Any) -> Any:
    try:
        return record.genotype.array()[:, :-1]
    except Exception:  # cyvcf2 raises nothing narrower
        raise BrokenRecordError("its GT holds no calls") from None


def _calls(codes: Any, alleles: int, inheritance: int, sexes: Integers) -> tuple[SingleMatrix, Bytes]:
    """A call that lacks one allele, as in ./1, is missing."""
    if (codes[:, 2:] != _NO_COPY).any():
        raise BrokenRecordError("someone has more than two copies of the chromosome")
    if codes.max() >= alleles:
        raise BrokenRecordError(f"a GT has the allele {codes.max()}, and the last ALT is {alleles - 1}")
    first, last = codes[:, 0], codes[:, min(codes.shape[1], 2) - 1]
    single = (last == _NO_COPY) | (codes.shape[1] == 1)
    second = np.where(single, first, last)
    called = np.minimum(first, second) > _NO_CALL
    others = np.arange(1, alleles, dtype=codes.dtype)[:, None]
    copies = np.where(called, np.add(first == others, second == others, dtype=np.float32), np.float32(NO_DOSAGE))
    ploidy = np.where(single, called, 2).astype(np.uint8)
    # Programs mix up . and ./. for no call. A female on X has two copies, and a male as many as the other males.
    male = sexes == Sex.MALE
    if inheritance and not (male & called & ~single).any():
        lone = single & ((sexes != Sex.FEMALE) | (inheritance != Inheritance.X))
        ploidy[~called & (lone | male & (ploidy == 1).any())] = LIKELY_ONE
    return copies, ploidy


def _dosages(values: SingleMatrix, ploidy: Bytes) -> SingleMatrix:
    doubled = values * np.where(ploidy % 2, np.float32(2), np.float32(1))
    if len(wrong := values[np.abs(doubled - 1) > 1 + _ROUNDING]):
        raise BrokenRecordError(f"a DS is {wrong[0]:g}, and must be from 0 to the number of alleles in its GT")
    return doubled.clip(0, 2)


def _from_probabilities(values: SingleMatrix, alleles: int, inheritance: int, ploidy: Bytes) -> SingleMatrix:
    """Where GT leaves a ploidy open, their number tells it. Genotypes come in the order 00, 01, 11, 02, 12, 22."""
    high, low = np.tril_indices(alleles)
    given, chances = ~np.isnan(values), np.nan_to_num(values)  # a merge leaves dots for another study's alleles
    single = ((ploidy == 1) | (ploidy != 2) & bool(inheritance)) & ~given[alleles:].any(axis=0)
    if len(values) != len(low) and (len(values) != alleles or (given[0] & ~single).any()):
        raise BrokenRecordError(f"its GP has {len(values)} values, where two copies need {len(low)}")
    total = chances.sum(axis=0)
    if chances.min() < 0 or total.max() > 1 + _ROUNDING:
        raise BrokenRecordError(f"a GP does not hold probabilities: they add up to {total.max():g}")
    others = np.arange(1, alleles)[:, None]
    counts = np.add(high == others, low == others, dtype=np.float32)[:, : len(values)]
    expected, whole = np.where(single, 2 * chances[1:alleles], counts @ chances), total > LEAST_TOTAL
    ploidy[:] = np.where(whole & (ploidy != 1), 2 - single, ploidy)
    return (expected / np.where(whole, total, np.float32(np.nan))).clip(0, 2)
