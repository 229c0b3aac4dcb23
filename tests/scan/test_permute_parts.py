"""`permute` in parts, by chromosome, after an interruption, and with several endpoints."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest

from survscan.io.genotypes.plink1 import PlinkFileset
from survscan.scan.familywise_adjustment import FamilywiseAdjuster
from tests.genome import CHROMOSOMES, OUTCOME, STUDY, interrupt, split, tables, write_fileset, write_genome
from tests.studies import TESTDATA, files, read_table, write_table

pytestmark = pytest.mark.usefixtures("genome")

PERMUTE = ["permute", "--resamples", 300]
TWO = ["--bfile", "made", "--pheno", "two.pheno", "--time", "time", "--covar-name", "x", "--event"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(PlinkFileset, "block_size", 50)


@pytest.fixture
def endpoints(genome):
    """`same` is `event` but for a few people who are missing, and `other` has nothing to do with it."""
    people, rng = read_table("made.pheno"), np.random.default_rng(0)
    same = people.event.astype(str).where(people.index % 50 > 0, "NA")
    write_table("two.pheno", people.assign(same=same, other=rng.permutation(people.event), all=people.event))


def results(prefix, *endpoints):
    found = [tables(f"{prefix}.{name}permute") for name in [f"{x}." for x in endpoints] or [""]]
    return found, Path(f"{prefix}.thresholds.tsv").read_text()


@pytest.mark.parametrize(
    "more",
    [
        "",
        "--coding genotypic --gzip",
        "--test lin --cluster y",
        "--test score --resamples 30",
        "--test wald --resamples 3",
    ],
)
def test_merge_is_the_unsplit_scan(survscan, monkeypatch, more):
    scan = [*(PERMUTE[:1] if "resamples" in more else PERMUTE), *more.split()]
    split(survscan, *scan, "--threads", 1, count=5)
    assert read_table(min(files("part.*-of-5.tsv*"))).P_FWER.isna().all() and not files("part.thresholds*")
    survscan.does("merge", *files("part.*"), "--out", "merged")
    monkeypatch.setattr(PlinkFileset, "block_size", 190)
    survscan.does(*scan, *STUDY, "--threads", 2, "--out", "whole")
    assert results("merged") == results("whole") and not files("*.partial")
    assert Path("merged.permute.json").read_text() == Path("whole.permute.json").read_text()


def test_chromosomes_are_adjusted_anew_in_any_order_of_people(survscan, genome):
    whole = survscan.table(*PERMUTE, *STUDY, out="whole")
    write_fileset("chr2", genome, np.flatnonzero(CHROMOSOMES == "2"), np.random.default_rng(0).permutation(len(genome)))
    for name in set(CHROMOSOMES):
        survscan.does(*PERMUTE, "--bfile", f"chr{name}", *OUTCOME, "--out", f"c{name}")
    survscan.does("merge", *files("c[12]*"), "--out", "merged")
    merged, columns = read_table("merged.permute.tsv"), ["P_EMPIRICAL", "P_FWER", "P_STEPDOWN"]
    assert (
        merged[columns].equals(whole[columns])
        and read_table("c2.permute.tsv").P_FWER.sum() < whole[whole.CHR == "2"].P_FWER.sum()
    )


def test_standard_output(survscan):
    survscan.does(*PERMUTE, *STUDY, "--out", "whole")
    text, before = tables("whole.permute")["tsv"], set(files())
    survscan.does(*PERMUTE, *STUDY, "--out", "-")
    assert survscan.output.encode() == text
    done = survscan.process(*PERMUTE, *STUDY, "--gzip", "--out", "-")
    assert gzip.decompress(done.stdout) == text and b"THRESHOLD" in done.stderr and set(files()) == before
    assert survscan.call(*PERMUTE, *STUDY, "--parallel", 1, 2, "--out", "-") == 2
    survscan.does("merge", *split(survscan, *PERMUTE), "--out", "-")
    assert survscan.output.encode() == text


def test_nothing_to_test(survscan):
    assert survscan.table(*PERMUTE, *STUDY, "--mac", 999).empty
    survscan.does("merge", *split(survscan, *PERMUTE, "--chr", 1, "--to-bp", 2000, "--mac", 999), "--out", "merged")
    assert all(read_table(f"{name}.thresholds.tsv").THRESHOLD.isna().all() for name in ("run", "merged"))


@pytest.mark.parametrize("change", ["--seed 2", "--resamples 301", "--alpha 0.1", "--test lin"])
def test_parts_must_share_their_resamples(survscan, write_once, change):
    def sound_parts():
        write_genome()
        return split(survscan, *PERMUTE)

    names = write_once(sound_parts)
    option = change.split()
    survscan.does(
        "permute", *STUDY, *option, *PERMUTE[1:] * (option[0] != "--resamples"), "--parallel", 2, 3, "--out", "part"
    )
    survscan.refuses(*names, command="merge", code=3, naming=[names[1], option[0]])


@pytest.mark.parametrize("more", [[], ["--gzip"]])
def test_resume(survscan, monkeypatch, more):
    def fail(*_):
        yield b"CHR\n"
        raise KeyboardInterrupt

    scan = [*PERMUTE, *STUDY, *more]
    interrupt(survscan, *scan, after=2)
    interrupt(survscan, *scan, "--resume", after=3)
    with monkeypatch.context() as patch:
        patch.setattr(FamilywiseAdjuster, "_adjusted_table", fail)
        assert survscan.call(*scan, "--resume", "--out", "run") == 130
    assert "Resuming after 250 of" in survscan.messages
    assert files("run.*") and all(x.endswith(".partial") for x in files("run.*"))
    survscan.does(*scan, "--resume", "--out", "run")
    assert "Resuming after 407 of" in survscan.messages
    survscan.does(*scan, "--out", "whole")
    assert results("run") == results("whole") and not files("*.partial")
    before = files("run.*")
    survscan.does(*scan, "--resume", "--out", "run")
    assert files("run.*") == before


@pytest.mark.slow
@pytest.mark.usefixtures("endpoints")
@pytest.mark.parametrize("test", ["cox-snell", "lin"])
def test_endpoints_share_their_resamples(survscan, test):
    def tests_of_all_over_one(second):
        survscan.does("permute", "--test", test, "--maf", 0.1, *TWO, f"event,{second}", "--out", "both")
        table = read_table("both.thresholds.tsv").set_index("ENDPOINT").N_EFFECTIVE
        assert list(table.index) == ["event", second, "all"]
        return table["all"] / table[:2].mean()

    assert 1.8 < tests_of_all_over_one("other") < 2.3 and 1 < tests_of_all_over_one("same") < 1.6
    survscan.does("permute", "--test", test, "--maf", 0.1, *TWO, "same", "--out", "own")
    assert tables("own.permute") == tables("both.same.permute")


@pytest.mark.usefixtures("endpoints")
def test_endpoints_in_parts_and_resumed(survscan):
    scan = [*PERMUTE, *TWO, "same,other"]
    survscan.does(*scan, "--out", "whole")
    split(survscan, *scan, study=[])
    survscan.does("merge", *files("part.*"), "--out", "merged")
    assert results("merged", "same", "other") == results("whole", "same", "other")
    for finished in ("same,event", "other,event"):  # so one endpoint, and then both, have nothing left to do
        survscan.does(*PERMUTE, *TWO, finished, "--out", "run")
        survscan.does(*scan, "--resume", "--out", "run")
        assert results("run", "same", "other") == results("whole", "same", "other")
    survscan.refuses(*PERMUTE[1:], *TWO, "all,same", command="permute", code=2, naming=["Rename"])


@pytest.mark.usefixtures("endpoints")
def test_endpoints_may_differ_in_their_models(survscan):
    survscan.does("null", *TWO, "same", "--out", "a")
    survscan.does("null", *TWO, "other", "--ties", "breslow", "--out", "b")
    scan = [*PERMUTE, "--bfile", "made", "--null", "a.null.npz", "--null", "b.null.npz"]
    survscan.does(*scan, "--out", "whole")
    split(survscan, *scan, study=[])
    survscan.does("merge", *files("part.*"), "--out", "merged")
    assert results("merged", "same", "other") == results("whole", "same", "other")
    survscan.assoc(*STUDY, out="stray")
    survscan.refuses(*files("part.*"), "stray.assoc.tsv", command="merge", code=3, naming=["stray.assoc.tsv: it is"])
    assert survscan.messages.count("another analysis") == 1


@pytest.mark.usefixtures("endpoints")
def test_an_endpoint_that_lacks_a_chromosome(survscan):
    for name in (1, 2):
        survscan.does(*PERMUTE, *TWO, "same,other", "--chr", name, "--out", f"c{name}")
    survscan.does("merge", *files("c1.*"), *files("c2.same.*"), "--out", "merged")
    assert "the endpoint other has no table for chromosome 2," in survscan.messages


def test_stored_parts_of_format_2(survscan):
    for path in (TESTDATA / "parts-v2").iterdir():
        shutil.copy(path, ".")
    survscan.does("merge", *files("trial.*-of-2.tsv"), "--out", "merged")
    study = ["--bfile", TESTDATA / "trial", "--null", TESTDATA / "trial-v2.null.npz"]
    whole = survscan.table("permute", *study, "--resamples", 99, "--alpha", 0.1)
    columns = ["P", "P_EMPIRICAL", "P_FWER", "P_STEPDOWN"]
    np.testing.assert_allclose(read_table("merged.permute.tsv")[columns], whole[columns], rtol=1e-5)
