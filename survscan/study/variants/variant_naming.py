"""The names under which a scan writes its variants. They play no part in finding a variant that a user names."""

from collections.abc import Callable
from dataclasses import replace

from survscan.arrays import Integers
from survscan.io.genotypes.genotype_file import GenotypeFile, VariantLabels
from survscan.io.tables.place_names import PlaceNaming, place_names
from survscan.io.text.table_text import TextColumn

# From variants' numbers to their labels, as they are to be written. It is safe to share between threads.
LabelReader = Callable[[Integers], VariantLabels]


def label_reader(genotypes: GenotypeFile, variant_ids: str | None) -> LabelReader:
    """The reader of labels for a value of --variant-ids.

    An ID repeats if the file has it twice, whichever variants are chosen, so a name is the same in any part or range.
    """
    if variant_ids is None:
        return genotypes.variants
    naming = PlaceNaming.of(variant_ids, (block.name for block in genotypes.all_variants()))

    def read(numbers: Integers) -> VariantLabels:
        labels = genotypes.variants(numbers)
        return replace(labels, name=naming.names(labels.name, places_of(labels)))

    return read


def places_of(labels: VariantLabels) -> TextColumn:
    """Each variant's name in the form CHR:POS:REF:ALT."""
    return place_names(labels.chromosome, labels.position, labels.other_allele, labels.effect_allele)


def ids_or_places(labels: VariantLabels) -> TextColumn:
    """Each variant's ID, or its place if it has none, for a table that has no other column to tell variants by."""
    return PlaceNaming().names(labels.name, places_of(labels))
