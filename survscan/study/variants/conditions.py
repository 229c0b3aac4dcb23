"""The variants that a model is adjusted for."""

from collections.abc import Iterable
from typing import NamedTuple

from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.study.variants.variant_lookup import IdsWithCommas, find_unique_variants

_ADVICE = " If it is in another fileset, fit the model there with survscan null, or name both, with braces."


class Conditions(NamedTuple):
    """The variants that one option names."""

    option: str  # for messages: --condition, or --condition-list and its file
    names: tuple[str, ...]


def find_conditions(genotypes: GenotypeFile, conditions: Iterable[Conditions]) -> dict[str, int]:
    """The number of each variant, by its name. It need not be among those that are tested."""
    numbers: dict[str, int] = {}
    for option, names in conditions:
        if len(names) > 1:
            names = tuple(name.decode() for name in IdsWithCommas(genotypes).rejoin([name.encode() for name in names]))
        numbers |= find_unique_variants(genotypes, names, option, _ADVICE, each_allele=True)
    return numbers
