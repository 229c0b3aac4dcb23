"""Finding the rows of result tables that `plot region --snp` names: by ID, or else by place, as in a genotype file."""

from collections.abc import Iterator
from typing import cast

from survscan.io.genotypes.genotype_file import GenotypeFile, VariantLabels
from survscan.io.results.plotted_results import PlottedResults
from survscan.io.tables.variant_lists import parse_variant_sites
from survscan.study.variants.variant_lookup import find_by_place


def positions_in_name(name: str | None) -> list[int]:
    """The position that a name such as 7:117559590:A:G spells, or none."""
    return [site.position for site in parse_variant_sites(name or "")]


def find_named_rows(tables: list[PlottedResults], name: str | None) -> list[list[int]]:
    """The rows of each table that the name stands for. The tables must have labels at its `positions_in_name`."""
    if not name:
        return [[] for _ in tables]
    by_id = [table.names.rows_of(name) for table in tables]
    return by_id if any(by_id) else [_rows_at_place(table, name) for table in tables]


class _LabelledVariants:
    """A table's labelled variants, with all that `find_by_place` asks of a genotype file."""

    def __init__(self, table: PlottedResults) -> None:
        self._labelled = table.labelled
        self.karyotype = table.karyotype
        self.chromosome_runs = [(name, 0) for name in table.chromosomes]
        self.variants_path = table.labelled[0].path

    def all_variants(self) -> Iterator[VariantLabels]:
        return (run.labels for run in self._labelled)


def _rows_at_place(table: PlottedResults, name: str) -> list[int]:
    if not table.labelled:
        return []
    rows = [row for run in table.labelled for row in run.rows.tolist()]
    variants = cast(GenotypeFile, _LabelledVariants(table))
    found = find_by_place(variants, [name.encode(errors="surrogateescape")], "--snp")
    return [rows[number] for numbers in found.values() for number in numbers]
