"""Covariates that come from the genotypes, and the covariate of an interaction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.calls import Sample
from survscan.genotypes.coded_columns import Columns
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import Modifiers
from survscan.study.variants.variant_selection import find_each

MOST_PRODUCTS = 50


def find_conditions(genotypes: GenotypeFile, names: Sequence[str]) -> dict[str, int]:
    """Each variant's number. It need not be among those that are tested."""
    advice = " If it is in another fileset, fit the model there with survscan null, or name both, with braces."
    return find_each(genotypes, names, "--condition", advice) if names else {}


def with_conditions(
    data: SurvivalData,
    positions: Integers,
    genotypes: GenotypeFile,
    conditions: dict[str, int],
    training: Flags | slice = slice(None),
) -> SurvivalData:
    """Each adds its copies of the effect allele. A missing call gets the mean of the `training` people."""
    if not conditions:
        return data
    sample, columns = Sample(positions[training], len(genotypes.people), data.event[training]), [data.design]
    for number in conditions.values():
        calls = genotypes.calls(np.array([number]), sample)
        columns.append(Columns.of_effect_allele(calls).per_copy(positions, centred=False))
    return replace(data, design=np.hstack(columns), terms=(*data.terms, *conditions))


def find_modifiers(data: SurvivalData, name: str) -> Modifiers:
    """A covariate's terms, even those that the strata absorbed."""
    for spell in (str, str.casefold):
        own = {term: x for term, x in data.all_terms if f"{spell(term)}=".startswith(f"{spell(name)}=")}
        if own:
            break
    else:
        raise UsageError(
            f"--interaction {quoted(name)} is not a covariate of the saved model, whose terms are "
            f"{examples(data.terms, 20) or 'none'}. Give --interaction to survscan null too."
        )
    if len(own) > MOST_PRODUCTS:
        raise InputError(
            f"--interaction {quoted(name)} has {len(own) + 1} levels, and the limit is {MOST_PRODUCTS + 1}"
        )
    if any(np.ptp(column) == 0 for column in own.values()):
        raise InputError(f"--interaction {quoted(name)} has one value for everyone in the study")
    return Modifiers.of(np.array(list(own.values())), tuple(own))
