"""Scans of genotypes that are in memory, for `survscan.fit_null`.

They run the jobs of `assoc` and `sets`, so their rows are those of the commands. There are no files, parts or threads.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, cast

import numpy as np

from survscan.io.genotypes.array_genotypes import ArrayGenotypes
from survscan.io.results.null_file import read_null_model
from survscan.io.results.output_files import Outputs
from survscan.io.results.result_columns import empty_rows
from survscan.io.results.sidecar import TABLE_SUFFIX, ScanPart
from survscan.io.tables.named_tables import TableFile
from survscan.io.tables.people_ids import People
from survscan.models.interfaces import NullModel
from survscan.scan.null_models import EndpointData, ModelToFit, load_endpoints, saved_endpoint
from survscan.scan.plan import EndpointTask, Scan
from survscan.study.people.absent_people import PeopleWithAbsent
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.variants.genotype_source import prepare_genotypes_for_tests
from survscan.study.variants.padded_genotypes import pad_genotypes


@dataclass(frozen=True)
class FittedEndpoint:
    """A null model that was fitted or loaded with no genotype file.

    Attributes:
        endpoint: the analysed people and their data. Its positions are their places among `listed_people`.
        model: the fit.
        listed_people: all the rows of the phenotype table, or for a loaded model just the analysed people.
        padded_people: if the genotypes name their own people, those and then the analysed people whom they lack.
    """

    endpoint: EndpointData
    model: NullModel
    listed_people: People
    padded_people: People | None = None

    @classmethod
    def fit(cls, source: ModelToFit, choice: PeopleChoice) -> Self:
        """Fit the model to the people of its phenotype table, who stand in for those of a genotype file."""
        source.expect_one_endpoint("fit_null")
        people = TableFile(source.phenotypes.pheno_path, choice.id_column, None).read([]).people
        no_variants = ArrayGenotypes(np.empty((0, len(people)), np.float32), [], people)
        [endpoint] = load_endpoints(no_variants, choice, source)
        return cls(endpoint, cast(NullModel, endpoint.fit_and_report(one_of_several=False)), people)

    @classmethod
    def load(cls, path: Path) -> Self:
        people, model = read_null_model(path)
        return cls(saved_endpoint(model, people, np.arange(len(people))), model, people)

    def with_listed_people(self, people: People) -> Self:
        """The same model, for genotypes whose rows are these people. A few analysed people may not be among them."""
        everyone = PeopleWithAbsent(people)
        endpoint = replace(self.endpoint, positions=everyone.place(self.endpoint.people, "the model"))
        return replace(self, endpoint=endpoint, listed_people=people, padded_people=everyone.people)

    def scan(self, scan: Scan, genotypes: ArrayGenotypes, outputs: Outputs) -> None:
        """Test all the variants, whose people must be the `listed_people`, and keep the table in `outputs`."""
        endpoint = self.endpoint
        scan.check_model(endpoint.model_class, endpoint.features, endpoint.data)
        padded = pad_genotypes(genotypes, self.padded_people or genotypes.people)
        tested = prepare_genotypes_for_tests(padded, scan.filters, scan.hard_calls_for)
        workload = scan.workload(tested, np.arange(genotypes.variant_count))
        sample = endpoint.analysed_people(padded)
        task = EndpointTask(self.model, sample, workload.units_of_part(ScanPart()), lambda: None)
        outputs.start_kept_table(empty_rows(scan.headers[TABLE_SUFFIX]))
        for job in workload.jobs([task]):
            for rows in job()[0].rows[TABLE_SUFFIX]:
                outputs.keep_rows(rows)
