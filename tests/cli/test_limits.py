"""Input beyond the limits of inputs.md, in a process that has too little memory to take it whole."""

import gzip
import resource
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from survscan.io.genotypes.sample_files import read_parents
from survscan.io.sets import set_definitions
from survscan.io.tables import people_ids, variant_lists
from survscan.io.text import lines as text_lines
from survscan.io.text import memory_limits
from survscan.study.phenotypes import design
from survscan.study.relatives import kinship_values, pedigree
from survscan.study.sets import listed_sets
from tests.genotype_files import vcf_text, write_bgen
from tests.studies import MONTHS, PHENO, TRIAL, read_table, trial, write_study

CAP = 1 << 30
READERS = {
    "--pheno": ["assoc", "--bfile", TRIAL, *MONTHS],
    **{option: ["assoc", *trial("unadjusted")] for option in ("--keep", "--extract", "--incidence", "--kinship")},
    "--sets": ["sets", *trial("unadjusted")],
    "--weights": ["sets", *trial("unadjusted"), "--window", 5],
}


def capped(survscan, *arguments, code):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))

    env = {"OPENBLAS_NUM_THREADS": "1"}
    return survscan.process(*arguments, "--threads", 1, code=code, preexec_fn=cap, env=env, text=True).stderr


def huge(piece, head=""):
    """A small gzipped file that holds eight times the cap."""
    Path("huge.gz").write_bytes(gzip.compress(head.encode()) + gzip.compress(piece.encode()) * (8 * CAP // len(piece)))
    return "huge.gz"


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("option", READERS)
def test_line_with_no_end(survscan, option):
    messages = capped(survscan, *READERS[option], option, huge("x" * 4_000_000), code=3)
    assert "huge.gz, line 1: longer than 16,000,000 characters" in messages


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(("option", "mark"), [("--pheno", ","), ("--extract", " "), ("--kinship", "\t")])
def test_line_with_too_many_fields(survscan, option, mark):
    messages = capped(survscan, *READERS[option], option, huge(f"ab{mark}" * 5_000_000 + "\n", "title\n"), code=3)
    assert "huge.gz, line 2: more than 1,000,000 fields" in messages


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "head", "lines", "message"),
    [
        ("--keep", "001\n", "\n\n", "more than 2,000,000 lines in a row"),
        ("--pheno", "IID months died\n", "a 1 1\nb 1 0\n", "lines 2 and 4: the person 'a' is listed twice"),
        ("--incidence", "", "0 1 0.1\n1 2 0.1\n", "line 100001: more than 100,000 bands"),
    ],
)
def test_lines_with_no_end(survscan, option, head, lines, message):
    assert message in capped(survscan, *READERS[option], option, huge(lines * 2_000_000, head), code=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("head", "piece", "message"),
    [
        (vcf_text([], 3), "0/0\t", "line 11: longer than 268,435,456 characters"),
        ("##fileformat=VCFv4.2\n", "##note=" + "x" * 999 + "\n", "the header is longer than 134,217,728 bytes"),
        ("BCF\x02\x02\x7f\x7f\x7f\x7f", "x", "the header is longer than 134,217,728 bytes"),
    ],
    ids=["record", "header", "bcf"],
)
def test_vcf_with_no_end(survscan, head, piece, message):
    path = huge(piece * (4_000_000 // len(piece)), head)
    assert message in capped(survscan, "assoc", "--vcf", path, "--pheno", PHENO, *MONTHS, code=3)


@pytest.mark.slow
@pytest.mark.parametrize("field", [4, 8, 12, 24, 28], ids=["header", "variants", "people", "IDs", "named"])
def test_bgen_that_claims_billions(survscan, field):
    genotypes, content = write_bgen("x.bgen", np.ones((3, 2))), Path("x.bgen").read_bytes()
    Path("x.bgen").write_bytes(content[:field] + b"\xff\xff\xff\x7f" + content[field + 4 :])
    assert "x.bgen: " in capped(survscan, "assoc", *genotypes, "--pheno", PHENO, *MONTHS, code=3).split("Error")[1]


def large_study(count, variants=2, **columns):
    rng = np.random.default_rng(0)
    return write_study(rng.binomial(2, 0.4, (count, variants)), time=rng.random(count), event=1, **columns)


@pytest.mark.slow
def test_levels_of_a_covariate(survscan):
    row = np.arange(100_000)
    study = ["assoc", *large_study(len(row), a=row % 500, b=row % 499, c=row % 498, d=row // 4)]
    assert "25,000 different values" in capped(survscan, *study, "--covar-name", "d", "--factor", "d", code=3)
    messages = capped(survscan, *study, "--covar-name", "a,b,c", "--factor", "a,b,c", code=3)
    assert "1,494 terms, and the limit is 1,000" in messages


@pytest.mark.slow
def test_columns_of_a_covariate_file(survscan):
    Path("wide").write_text("IID " + " ".join(f"c{k}" for k in range(100_000)) + "\n001" + " 1" * 100_000)
    assert "wide: 100,000 columns" in capped(survscan, "assoc", *trial("unadjusted"), "--covar", "wide", code=3)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(("command", "size"), [("sets", 20_000), ("haplo", 31), ("haplo", 20_000)])
def test_variants_in_a_set(survscan, command, size):
    """The set gets a status, so that one large gene does not cost the scan."""
    Path("genes").write_text("".join(f"large v{k + 1}\n" for k in range(size)) + "small v1\n")
    capped(survscan, command, *large_study(100, size), "--sets", "genes", code=0)
    statuses = read_table(f"survscan.{command}.tsv").groupby("SET").STATUS.first()
    assert dict(statuses) == {"large": "TOO_LARGE", "small": "OK"}


@pytest.mark.slow
def test_haplotypes_of_a_region(survscan):
    """Thirty unlinked variants allow a billion."""
    capped(survscan, "haplo", *large_study(2000, 30), "--window", 30, code=0)
    assert list(read_table("survscan.haplo.tsv").STATUS) == ["TOO_LARGE"]


@pytest.mark.slow
@pytest.mark.ci
def test_size_of_a_family(survscan):
    Path("chain").write_text("#IID1 IID2 KINSHIP\n" + "".join(f"p{k} p{k + 1} 0.1\n" for k in range(19_999)))
    study = ["assoc", *large_study(20_000), "--kinship", "chain"]
    assert "20,000 people" in capped(survscan, *study, "--model", "copula", code=4).split("Error")[1]
    capped(survscan, *study, code=0)


@pytest.mark.parametrize(
    ("module", "limit", "option", "content"),
    [
        (people_ids, "MOST_PEOPLE", "--pheno", PHENO.read_text()),
        (set_definitions, "MOST_LISTED", "--sets", "A v1 v2 v3 v4 END"),
        (set_definitions, "MOST_LISTED", "--sets", "1 1 9 A\n" * 4),
        (listed_sets, "MAX_SET_MEMBERS", "--sets", "1 1 2000 A\n1 1 2000 B\n"),
        (variant_lists, "MOST_IDS", "--extract", "v1 v2 v3 v4"),
        (variant_lists, "MOST_IDS", "--weights", "v1 1\nv2 1\nv3 1\nv4 1\n"),
    ],
    ids=["rows", "variants", "ranges", "members", "extract", "weights"],
)
def test_limits_that_take_long_to_reach(survscan, monkeypatch, module, limit, option, content):
    monkeypatch.setattr(module, limit, 3)
    Path("file").write_text(content)
    command, *others = READERS[option]
    survscan.refuses(*others, option, "file", command=command, code=3, naming=["file", " 3"])


@pytest.fixture
def machine(monkeypatch):
    """Lay out /proc and /sys for a machine of 1,000 kB, in which this process holds 100 kB."""
    monkeypatch.setattr(memory_limits, "_PROC", Path("proc"))
    monkeypatch.setattr(memory_limits, "_CGROUPS", Path("cgroup"))
    monkeypatch.setattr(design, "_SMALL_DESIGN_BYTES", 0)

    def lay_out(files, ulimits):
        usual = {
            "proc/meminfo": "MemTotal: 1000 kB\nMemFree: 1 kB\nSwapTotal: 0 kB\n",
            "proc/self/status": "Name:\tsurvscan\nVmSize:\t300 kB\nVmData:\t200 kB\nRssAnon:\t100 kB\n",
        }
        for name, text in (usual | files).items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text)
        monkeypatch.setattr(resource, "getrlimit", lambda kind: (ulimits.get(kind, resource.RLIM_INFINITY),) * 2)

    return lay_out


@pytest.mark.parametrize(
    ("files", "ulimits", "kilobytes"),
    [
        ({}, {}, 900),
        ({"proc/meminfo": "MemTotal: 1000 kB\nSwapTotal: 500 kB\n"}, {}, 1400),
        ({"proc/meminfo": ""}, {}, np.inf),
        ({}, {resource.RLIMIT_AS: 512_000}, 200),
        ({}, {resource.RLIMIT_DATA: 512_000}, 300),
        ({"proc/self/cgroup": "0::/a/b", "cgroup/a/b/memory.max": "max", "cgroup/a/memory.max": "512000"}, {}, 400),
        ({"proc/self/cgroup": "5:cpu:/\n4:memory:/a", "cgroup/memory/a/memory.limit_in_bytes": "512000"}, {}, 400),
        ({"proc/self/cgroup": "4:memory:/host/a", "cgroup/memory/memory.limit_in_bytes": "512000"}, {}, 400),
    ],
    ids=["machine", "swap", "unknown", "address space", "data", "cgroup 2", "cgroup 1", "container"],
)
def test_spare_memory(machine, files, ulimits, kilobytes):
    machine(files, ulimits)
    assert memory_limits.spare_memory().size == 1024 * kilobytes


def test_a_design_beyond_the_memory(survscan, machine):
    """The design has 1,000 × 49 cells, which take 392,000 bytes."""
    study = large_study(1000, centre=np.arange(1000) % 50)
    machine({}, {resource.RLIMIT_AS: 300 * 1024 + 391_999})
    naming = ["49 terms", "ulimit -v", "'centre'", "--strata"]
    survscan.refuses(*study, "--covar-name", "centre", "--factor", "centre", code=3, naming=naming)
    survscan.assoc(*study, "--strata", "centre")


@pytest.mark.parametrize("model", ["cox", "po"])
def test_a_fit_beyond_the_memory(survscan, machine, model):
    """There is room for two copies of the design, and then for ten."""
    study = [*large_study(1000, centre=np.arange(1000) % 50), "--covar-name", "centre", "--factor", "centre"]
    machine({}, {})
    survscan.refuses(*study, "--model", model, code=3, naming=["49 terms", "this machine", "'centre'", "--strata"])
    machine({"proc/meminfo": "MemTotal: 4000 kB"}, {})
    survscan.assoc(*study, "--model", model)


def test_a_design_that_is_built_in_pieces(monkeypatch):
    monkeypatch.setattr(design, "_BUILT_ROWS", 4)
    codes = np.arange(11) % 3
    variables = [design.DesignVariable("age", np.arange(11.0)), design.DesignVariable("c", codes * 1.0, tuple("xyz"))]
    built = design.build_design_matrix(variables, np.arange(11) > 0)
    np.testing.assert_array_equal(built.matrix, np.column_stack([np.arange(11), codes == 1, codes == 2])[1:])


@pytest.mark.parametrize(
    ("option", "head", "piece"),
    [
        ("--pheno", "IID months died\n", "# a\n# b\n"),
        ("--pheno", "", "IID months died\n\n"),
        ("--keep", "", "001\n002\n"),
        ("--extract", "", "v1\nv2\n"),
        ("--sets", "", "A v1\nB v2\n"),
        ("--sets", "", "1 1 9 A\n1 5 9 B\n"),
        ("--weights", "", "v1 1\nv2 1\n"),
        ("--kinship", "#IID1 IID2 KINSHIP\n", "001 002 0\n001 003 0\n"),
        ("--extract", "", "v1 " * 200 + "\n" + "v2 " * 200 + "\n"),
    ],
    ids=["comments", "headers", "keep", "extract", "list", "ranges", "weights", "kinship", "longer than a chunk"],
)
@pytest.mark.parametrize(("limit", "unit"), [("MOST_REPEATED_LINES", "lines"), ("MOST_REPEATED_CHARACTERS", "char")])
def test_lines_in_turn(survscan, monkeypatch, option, head, piece, limit, unit):
    monkeypatch.setattr(text_lines, "_CHUNK", 500)
    monkeypatch.setattr(text_lines, limit, 300)
    Path("file").write_text(head + piece * 1000)
    command, *others = READERS[option]
    survscan.refuses(*others, option, "file", command=command, code=3, naming=["file, line", f"more than 300 {unit}"])


def test_repeats_within_the_limit_are_all_read_in_order(monkeypatch):
    monkeypatch.setattr(text_lines, "_CHUNK", 50)
    monkeypatch.setattr(text_lines, "MOST_REPEATED_LINES", 300)
    lines = [line for k in range(5) for line in (f"new{k}", *["a", "b"] * 150)]
    Path("file").write_text("\n".join(lines))
    assert list(text_lines.read_lines(Path("file"))) == lines


@pytest.mark.parametrize(
    ("option", "head", "row"),
    [("--pheno", "IID months died\n", "{} 1 1"), ("--keep", "", "{}"), ("--extract", "", "{}"), ("--sets", "", "A {}")],
)
def test_long_ids(survscan, monkeypatch, option, head, row):
    monkeypatch.setattr(text_lines, "MOST_LONG_WORD_CHARACTERS", 5000)
    Path("file").write_text(head + "".join(row.format("x" * 2000 + str(k)) + "\n" for k in range(3)))
    command, *others = READERS[option]
    survscan.refuses(*others, option, "file", command=command, code=3, naming=["file, line", "'xxx", "than 5,000"])


@pytest.mark.parametrize("start", [0, 1, 998, 999, 1000])
def test_long_words_are_counted_exactly(start):
    text = "a" * start + "".join(
        mark + "x" * size for mark, size in zip(" ,\t\n", (1001, 1000, 4000, 1001), strict=True)
    )
    assert text_lines._count_long_word_characters(text) == 6002


@pytest.mark.parametrize("batch", [7, 1_000_000])
def test_a_pedigree_may_have_as_many_pairs_as_the_limit(survscan, monkeypatch, batch):
    """Forty siblings make 780 pairs."""
    monkeypatch.setattr(pedigree, "_BATCH_ENTRIES", batch)
    study = [*large_study(40), "--kinship", "fam"]
    Path("made.fam").write_text("".join(f"f p{k} dad mum 0 -9\n" for k in range(40)))
    monkeypatch.setattr(pedigree, "MAX_PEDIGREE_PAIRS", 780)
    found = pedigree.pedigree_kinship(read_parents(Path("made.fam")), np.arange(40))
    assert list(zip(found.first, found.second, strict=True)) == list(combinations(range(40), 2))
    assert set(found.kinship) == {0.25}
    monkeypatch.setattr(pedigree, "MAX_PEDIGREE_PAIRS", 779)
    survscan.refuses(*study, code=3, naming=["made.fam", "more than 779 pairs"])


def test_a_pedigree_in_small_batches_agrees_with_the_tabular_method(monkeypatch):
    monkeypatch.setattr(pedigree, "_BATCH_ENTRIES", 20)
    rng = np.random.default_rng(0)
    kinship = np.eye(60) / 2
    rows = [f"f p{k} 0 0 0 -9\n" for k in range(10)]
    for child in range(10, 60):
        father, mother = rng.choice(child, 2, replace=False)
        rows.append(f"f p{child} p{father} p{mother} 0 -9\n")
        kinship[child, :child] = kinship[:child, child] = (kinship[father, :child] + kinship[mother, :child]) / 2
        kinship[child, child] = (1 + kinship[father, mother]) / 2
    Path("inbred.fam").write_text("".join(rows))
    wanted = rng.permutation(60)[:40]
    found = pedigree.pedigree_kinship(read_parents(Path("inbred.fam")), wanted)
    matrix = np.diag(found.self_kinship)
    matrix[found.first, found.second] = found.kinship
    np.testing.assert_allclose(matrix, np.triu(kinship[np.ix_(wanted, wanted)]))


def test_only_related_pairs_count_towards_the_limit_of_a_kinship_file(survscan, monkeypatch):
    rows = [f"p{k} p{k + 1} 0.1\np{k} p{k + 2} 0\n" for k in range(30)] + [f"p{k} p{k} 0.5\n" for k in range(20)]
    Path("pairs").write_text("#IID1 IID2 KINSHIP\n" + "".join(rows))
    study = [*large_study(40), "--kinship", "pairs"]
    monkeypatch.setattr(kinship_values, "MAX_KINSHIP_VALUES", 30)
    survscan.assoc(*study)
    monkeypatch.setattr(kinship_values, "MAX_KINSHIP_VALUES", 29)
    survscan.refuses(*study, code=3, naming=["pairs", "more than 29 values"])
