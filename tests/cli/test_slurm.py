"""`survscan slurm`: its scripts under bash, its calls to a mock sbatch, and a real cluster."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cluster import AVAILABLE, running_cluster, slurm, states, wait_for
from tests.genome import OUTCOME, STUDY, tables
from tests.studies import files, read_table

pytestmark = pytest.mark.usefixtures("genome")

SHEBANG = "#!/usr/bin/env bash\n"
# Records each call, and refuses the one whose number is in REFUSE.
MOCK = """
import json, os, pathlib, sys
calls = pathlib.Path("calls")
calls.open("a").write(json.dumps([os.path.basename(sys.argv[0]), *sys.argv[1:]]) + "\\n")
number = len(calls.read_text().splitlines())
if str(number) == os.environ.get("REFUSE"):
    sys.exit("sbatch: error: invalid partition")
if sys.argv[0].endswith("sbatch"):
    pathlib.Path(f"script{number}").write_text(sys.stdin.read())
    print(f"Welcome to the cluster\\n{100 + number};north")
"""
# Imported by every job's Python. On its first try, task 2 hangs after one block, and only SIGKILL ends it.
HANG = """
import os, signal, time
if os.environ.get("SLURM_ARRAY_TASK_ID") == "2" and "SLURM_RESTART_COUNT" not in os.environ:
    from survscan.scan.parts.journal import ScanFiles
    from survscan.io.genotypes.plink1 import PlinkFileset
    PlinkFileset.block_size, add = 50, ScanFiles.add
    def add_and_hang(*arguments):
        add(*arguments)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        open("hanging", "w").close()
        time.sleep(600)
    ScanFiles.add = add_and_hang
"""


def dry_run(survscan, *arguments):
    survscan.does("slurm", "--dry-run", *arguments)
    return [SHEBANG + text for text in survscan.output.split(SHEBANG)[1:]]


def run_as_jobs(scripts, parts):
    assert scripts
    for script in scripts:
        for task in range(1, parts + 1) if "#SBATCH --array" in script else [""]:
            env = os.environ | {"SLURM_ARRAY_TASK_ID": str(task)}
            done = subprocess.run(["bash"], input=script, capture_output=True, text=True, env=env, cwd="/")
            assert done.returncode == 0, done.stderr


def directives(script):
    return [line.removeprefix("#SBATCH ") for line in script.splitlines()[1:] if line.startswith("#")]


@pytest.fixture
def calls(monkeypatch):
    Path("bin").mkdir()
    for name in ("sbatch", "scancel"):
        Path("bin", name).write_text(f"#!{sys.executable}{MOCK}")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path("bin").absolute()))
    return lambda: [json.loads(line) for line in Path("calls").read_text().splitlines()]


def test_users_text_stays_text(survscan, monkeypatch):
    folder, column = Path('my $HOME\'s "study" `touch ran`\n#PBS -q x'), "it's $(touch ran) *"
    folder.mkdir()
    people = read_table("made.pheno").rename(columns={"x": column})
    people.to_csv(folder / "a b.tsv", sep="\t", index=False)
    monkeypatch.chdir(folder)
    study = ["--bfile", "../made", "--pheno", "a b.tsv", "--time", "time", "--event", "event", "--covar-name", column]
    scripts = dry_run(survscan, "--jobs", 2, "assoc", *study, "--gzip", "--out", "-o {a,b}; $x")
    assert os.listdir() == ["a b.tsv"]  # noqa: PTH208
    requests = [request for script in scripts for request in directives(script)]
    assert requests and all(request.startswith("--") for request in requests)
    run_as_jobs(scripts, 2)
    survscan.assoc(*study, out="whole")
    assert tables("-o {a,b}; $x.assoc") == tables("whole.assoc") and not list(Path("..").rglob("ran"))


@pytest.mark.slow
def test_options_reach_the_jobs_that_use_them(survscan):
    Path("keep").write_text("".join(f"p{i}\n" for i in range(280)))
    model = ["--model", "copula", "--kinship", "made.kin0", "--imputations", 3, "--seed", 8, "--keep", "keep"]
    scan = [*OUTCOME, *model, "--window=20", "--maf", 0.05, "--pvalue", "permutation", "--resamples", 200]
    scripts = dry_run(survscan, "--jobs", 3, "sets", "--bfile", "chr{1,2,10}", *scan, "--list-variants", "--out", "run")
    run_as_jobs(scripts, 3)
    survscan.sets("--bfile", "made", *scan, "--list-variants", out="whole")
    assert len(scripts) == 3 and tables("run.sets") == tables("whole.sets")


@pytest.mark.slow
def test_endpoints_of_permute_have_one_merge(survscan):
    scan = ["permute", *STUDY[:7], "event,y", "--resamples", 200, "--seed", 4]
    run_as_jobs(dry_run(survscan, "--jobs", 2, *scan, "--out", "a $b"), 2)
    survscan.does(*scan, "--out", "whole")
    for name in ("event.permute.tsv", "y.permute.tsv", "thresholds.tsv"):
        assert Path(f"a $b.{name}").read_text() == Path(f"whole.{name}").read_text()


@pytest.mark.slow
def test_saved_model_needs_no_null_job(survscan):
    survscan.does("null", *STUDY, "--out", "fit")
    scripts = dry_run(survscan, "--jobs", 2, "assoc", "--bfile", "made", "--null", "fit.null.npz", "--out", "run")
    run_as_jobs(scripts, 2)
    survscan.assoc(*STUDY, out="whole")
    assert len(scripts) == 2 and tables("run.assoc") == tables("whole.assoc")


@pytest.mark.slow
def test_merge_knows_the_parts_of_an_earlier_submission(survscan):
    read_table("made.pheno").assign(one=1).to_csv("made.pheno", sep="\t", index=False)
    run_as_jobs(dry_run(survscan, "--jobs", 3, "assoc", *STUDY), 3)
    fit, array, merge = dry_run(survscan, "--jobs", 3, "assoc", *STUDY[:-1], "x,one,y")

    def refusal_of_merge():
        done = subprocess.run(["bash"], input=merge, capture_output=True, text=True)
        assert done.returncode == 3, done.stderr
        return done.stderr

    assert "Rerun them all" in refusal_of_merge()
    run_as_jobs([fit, array], 1)
    assert "2-3 of 3" in refusal_of_merge()
    run_as_jobs([array, merge], 3)


def test_requests(survscan):
    def array(*options, scan=()):
        script = dry_run(survscan, "--jobs", 40, *options, "assoc", *STUDY, *scan)[1]
        return dict(request.partition("=")[::2] for request in directives(script))

    plain, threaded = array(), array("--at-once", 5, scan=["--threads", 64])
    assert (plain["--array"], plain["--cpus-per-task"]) == ("1-40", "1")
    assert (threaded["--array"], threaded["--cpus-per-task"]) == ("1-40%5", "64")
    assert int(threaded["--mem"][:-1]) > int(plain["--mem"][:-1])
    assert "--mem" not in array("--sbatch", "--mem-per-cpu=2G")  # SLURM refuses the two together


def test_chain_of_jobs(survscan, calls):
    own = "--time=1:00 --comment 'a $b' -d afterany:7"
    survscan.does("slurm", "--jobs", 4, "--sbatch", own, "assoc", *STUDY, "--out", "50%")
    assert survscan.output == "103\n"
    for call, after in zip(calls(), ["afterany:7", "afterok:101", "afterok:102"], strict=True):
        assert [word for word in call if "after" in word] == [f"--dependency={after}"]
        assert call[-3:] == ["--time=1:00", "--comment", "a $b"]
    assert "--output=50%%.assoc.slurm/assoc.%a.out" in calls()[1]
    kept = [Path("50%.assoc.slurm", f"{name}.sh").read_text() for name in ("null", "assoc", "merge")]
    assert kept == [Path(f"script{number}").read_text() for number in (1, 2, 3)]


def test_refused_job_cancels_the_earlier_ones(survscan, calls, monkeypatch):
    monkeypatch.setenv("REFUSE", "3")
    assert survscan.call("slurm", "--jobs", 4, "assoc", *STUDY) == 2
    assert "merge.sh: sbatch: error: invalid partition" in survscan.messages and not survscan.output
    assert calls()[-1] == ["scancel", "--clusters=north", "101", "102"]


def set_limits(**configurations):
    """Add a mock scontrol, which shows each cluster's configuration. That of `local` is for no --clusters."""
    cluster = "sys.argv[1].partition('--clusters=')[2] or 'local'"
    Path("bin/scontrol").write_text(f"#!{sys.executable}\nimport sys\nprint({configurations}[{cluster}])")
    Path("bin/scontrol").chmod(0o755)


def options_named(name, calls):
    return [[word.removeprefix(f"{name}=") for word in call if word.startswith(f"{name}=")] for call in calls]


@pytest.mark.parametrize("own", ["--clusters=south,north", "-M south,north", "-Msouth,north", "--cluster south,north"])
def test_chain_stays_on_the_cluster_of_its_first_job(survscan, calls, own):
    survscan.does("slurm", "--jobs", 4, "--sbatch", own, "assoc", *STUDY)
    assert options_named("--clusters", calls()) == [["south,north"], ["north"], ["north"]]
    assert "south" not in str(calls()[1:]) and "job 103 on cluster north" in survscan.messages


@pytest.mark.parametrize(
    ("own", "passed_on"),
    [("--quiet -q long", ["-q", "long"]), ("-Q --qos=long", ["--qos=long"]), ("-HQc4", ["-H", "-c4"])],
)
def test_sbatch_is_never_too_quiet_to_give_an_id(survscan, calls, own, passed_on):
    survscan.does("slurm", "--jobs", 4, "--sbatch", own, "assoc", *STUDY)
    assert calls()[0][3:] == passed_on


@pytest.mark.parametrize(
    ("jobs", "options", "arrays", "waits"),
    [
        (1000, [], ["1-1000"], ["101", "102"]),
        (2001, [], ["1-1000", "1-1000", "1-1"], ["101", "101", "101", "102:103:104"]),
        (1001, ["--at-once", 5], ["1-1000%5", "1-1%5"], ["101", "102", "103"]),
        (700, ["--sbatch", "-M north,south"], ["1-500", "1-200"], ["101", "101", "102:103"]),
    ],
)
def test_more_tasks_than_an_array_may_have(survscan, calls, jobs, options, arrays, waits):
    usual = "MaxArraySize            = 1001"
    set_limits(local=usual, north=usual, south=f"{usual}\nSchedulerParameters     = bf_continue,max_array_tasks=500")
    survscan.does("slurm", "--jobs", jobs, *options, "assoc", *STUDY)
    scripts = [directives(Path(f"script{number}").read_text()) for number in range(2, len(calls()))]
    assert options_named("--array", scripts) == [[tasks] for tasks in arrays]
    assert options_named("--dependency", calls()) == [[], *([f"afterok:{ids}"] for ids in waits)]


def test_cluster_without_arrays(survscan, calls):
    set_limits(local="MaxArraySize            = 0")
    assert survscan.call("slurm", "--jobs", 4, "assoc", *STUDY) == 2 and "--parallel" in survscan.messages
    assert not files("calls")


def test_no_sbatch(survscan, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert survscan.call("slurm", "--jobs", 4, "assoc", *STUDY) == 2 and "--dry-run" in survscan.messages


@pytest.mark.parametrize(
    ("words", "code", "naming"),
    [
        (["null", *STUDY], 2, "assoc or sets or permute"),
        (["assoc", *STUDY, "--parallel", 1, 2], 2, "--parallel"),
        (["assoc", *STUDY, "--out", "-"], 2, "--out -"),
        (["assoc", *STUDY, "--window", 5], 2, "--window"),
        (["assoc", *STUDY, "--keep", "/dev/stdin"], 2, "pipe"),
        (["assoc", *STUDY, "--strata", "typo"], 3, "typo"),
        (["assoc", "--bfile", "chr{1..3}", *OUTCOME], 3, "chr3"),
        (["sets", *STUDY, "--sets", "absent"], 3, "absent"),
        (["--sbatch", "--array=1-9", "assoc", *STUDY], 2, "--jobs"),
        (["--sbatch", "--comment='open", "assoc", *STUDY], 2, "quotation"),
    ],
)
def test_mistake_shows_before_any_job(survscan, calls, words, code, naming):
    assert survscan.call("slurm", "--jobs", 2, *words) == code and naming in survscan.messages
    assert not files("calls")


@pytest.fixture(scope="module")
def cluster():
    if not AVAILABLE:
        pytest.skip("this needs root, and SLURM with munge")
    with running_cluster():
        yield


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.usefixtures("cluster")
def test_real_array_with_a_task_killed_and_requeued(survscan):
    Path("hook").mkdir()
    Path("hook/sitecustomize.py").write_text(HANG)
    search = filter(None, [str(Path("hook").absolute()), os.environ.get("PYTHONPATH")])
    env = {"PYTHONPATH": os.pathsep.join(search), "OPENBLAS_NUM_THREADS": "1"}
    done = survscan.process("slurm", "--jobs", 3, "assoc", "--bfile", "chr{1,2,10}", *OUTCOME, "--out", "a $b", env=env)
    wait_for(Path("hanging").exists)
    array = slurm("squeue", "--noheader", "--name=survscan-assoc", "--format=%F").split()[0]
    slurm("scontrol", "requeue", f"{array}_2")
    assert states(done.stdout.decode().strip()) == ["COMPLETED"]
    assert "Resuming after 50 of" in Path("a $b.assoc.2-of-3.log").read_text()
    survscan.assoc(*STUDY, out="whole")
    assert tables("a $b.assoc") == tables("whole.assoc")


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.usefixtures("cluster")
def test_real_quiet_submission_of_more_tasks_than_an_array_may_have(survscan):
    survscan.does("slurm", "--jobs", 5, "--sbatch", "--quiet", "assoc", *STUDY, "--out", "run")
    assert states(survscan.output.strip()) == ["COMPLETED"]
    assert "--parallel 5 5" in Path("run.assoc.slurm/assoc+4.1.out").read_text()
    survscan.assoc(*STUDY, out="whole")
    assert tables("run.assoc") == tables("whole.assoc")


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.usefixtures("cluster")
def test_real_array_of_the_user_and_its_rerun(survscan):
    def submit(tasks):
        scan = shlex.join([str(survscan.executable), "assoc", *STUDY, "--slurm-array", "--out", "run"])
        assert set(states(slurm("sbatch", "--parsable", "--mem=1G", f"--array={tasks}", "--wrap", scan))) == {
            "COMPLETED"
        }

    submit("0-4:2")
    for part in (2, 3):
        Path(f"run.assoc.{part}-of-3.tsv").unlink()
    assert survscan.call("merge", *files("run.*"), "--out", "run") == 3
    submit(survscan.messages.split("sbatch --array=")[1].strip())
    survscan.does("merge", *files("run.*"), "--out", "run")
    survscan.assoc(*STUDY, out="whole")
    assert tables("run.assoc") == tables("whole.assoc")
