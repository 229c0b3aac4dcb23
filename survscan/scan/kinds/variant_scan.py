"""`survscan assoc`: test each variant."""

from dataclasses import asdict, dataclass
from typing import ClassVar

from survscan.arrays import Integers
from survscan.association.variants.variant_results import Estimator, Status, VariantResults
from survscan.association.variants.variant_tester import VariantTester
from survscan.errors import UsageError
from survscan.genotypes.calls import Calls
from survscan.genotypes.coded_columns import Coding
from survscan.io.genotypes.genotype_file import BLOCK_BYTES, LONGEST_BLOCK, GenotypeFile, Variants
from survscan.io.results.result_columns import SKIPPED_COLUMNS
from survscan.io.results.result_columns_variant_rows import VariantTable
from survscan.io.results.sidecar import SKIPPED, TABLE
from survscan.io.text.table_text import format_header
from survscan.models.cox.low_rank_scores import FEWEST_PEOPLE, GOOD_BLOCK
from survscan.models.interfaces import Model
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import Modifiers
from survscan.scan.compatibility import CLUSTER, MIN_EVENTS, WEIGHT, refuse_conflicts
from survscan.scan.kinds.variant_scan_variant_work import Rows, VariantWork
from survscan.scan.plan import Block, Share
from survscan.scan.summaries import tally
from survscan.study.fingerprints import as_options
from survscan.study.phenotypes.design_conditions import find_modifiers
from survscan.study.variants.filters import Filters


@dataclass(frozen=True)
class VariantScan:
    command: ClassVar[str] = "assoc"
    unit: ClassVar[str] = "variants"

    filters: Filters
    table: VariantTable
    asked: frozenset[str]  # the test and its options, as `compatibility` names them

    @property
    def headers(self) -> dict[str, bytes]:
        return {TABLE: format_header(self.table.columns), SKIPPED: format_header(SKIPPED_COLUMNS)}

    @property
    def options(self) -> dict[str, str]:
        settings = asdict(self.table)
        del settings["dosages"]  # the genotypes have that
        return as_options(**asdict(self.filters), **settings.pop("method"), **settings)

    @property
    def hard_calls_for(self) -> str | None:
        method = self.table.method
        if method.coding != Coding.ADDITIVE:
            return f"--coding {method.coding.name.lower()}"
        return "--test cox-snell" if method.test == "cox-snell" else None

    def check(self, model: type[Model], features: set[str], data: SurvivalData | None) -> None:
        refuse_conflicts(features | (self.asked - {MIN_EVENTS} if features & {CLUSTER, WEIGHT} else self.asked))
        modifiers = self.modifiers(data) if data else None
        if modifiers and self.table.ci and len(modifiers.rows) > 1:
            raise UsageError("--ci needs one coefficient, and this --interaction has one for each level")

    def modifiers(self, data: SurvivalData) -> Modifiers | None:
        name = self.table.method.interaction
        return find_modifiers(data, name) if name else None

    def lay_out(self, genotypes: GenotypeFile, chosen: Integers) -> "AssocWork":
        return AssocWork(self.filters, genotypes, chosen, self)


@dataclass(frozen=True)
class AssocWork(VariantWork):
    scan: VariantScan

    @property
    def block_size(self) -> int:
        """Only the plain score test wants long blocks. With full fits, an interruption would lose too much."""
        genotypes, method = self.genotypes, self.scan.table.method
        plain = method.test == "score" and method.missing == "mean" and not method.interaction
        if plain and genotypes.block_size == LONGEST_BLOCK:  # in a small cohort, a block's fixed cost tells
            return LONGEST_BLOCK * min(BLOCK_BYTES // (LONGEST_BLOCK * genotypes.row_bytes), 4)
        quick = plain and not genotypes.dosages and len(genotypes.people) >= FEWEST_PEOPLE
        return max(genotypes.block_size, GOOD_BLOCK if quick else 0)

    def memory(self, data: SurvivalData, threads: int) -> int:
        """A block's calls as read and as coded, its rows, and the workspaces of the scores and of full fits."""
        fits = 8 * len(data.time) * (2 * len(data.terms) + 30) * (1 + data.has_entry)
        return threads * (30_000_000 + fits + self.block_size * (2 * self.genotypes.row_bytes + 1000))

    def rows(self, share: Share, endpoints: int) -> Rows:
        method = self.scan.table.method
        test = VariantTester(share.null, share.sample, method, self.scan.modifiers(share.model.data))
        return lambda variants, calls: self.block(variants, calls, test(calls), timed=not share.model.data.ranked)

    def block(self, variants: Variants, calls: Calls, results: VariantResults, timed: bool = True) -> Block:
        counts = tally("status", Status, results.status) + tally("fit", Estimator, results.estimator)
        return Block(len(calls), {TABLE: self.scan.table.rows(variants, calls, results, timed)}, counts, results.log_p)
