"""`make bench`: survscan beside its peers and its targets, in one run. Needs Linux and 25 GB of disk."""

import argparse
import compileall
import shutil
from pathlib import Path

from tests.benchmarks import assoc, cluster, curves, families, fits, haplo, imputed, permute, plots, rank, sets

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--folder", type=Path, default=Path("bench"), help="where the cohorts are kept")
parser.add_argument("--rounds", type=int, default=3, help="each time is the best of this many: noise only adds")
PARTS = ["assoc", "imputed", "fits", "permute", "sets", "families", "rank", "curves", "haplo", "cluster", "plots"]
parser.add_argument("--only", choices=PARTS, help="time one part")
for name in assoc.PEERS:
    parser.add_argument(f"--{name}", default="", help="the program, if it is not on the PATH")
asked = parser.parse_args()
compileall.compile_dir(Path(__file__).parents[2] / "survscan", quiet=1)  # as pip does, but not for an editable install

if asked.only in (None, "assoc", "imputed"):
    found = {name: shutil.which(getattr(asked, name) or name) for name in assoc.PEERS}
    for name in (name for name, program in found.items() if not program):
        print(f"Not found, so not timed: {getattr(asked, name) or name}")
    peers = {name: program for name, program in found.items() if program}
if asked.only in (None, "assoc"):
    assoc.run(asked.folder, asked.rounds, peers)
if asked.only in (None, "imputed"):
    imputed.run(asked.folder, asked.rounds, peers)
if asked.only in (None, "fits"):
    fits.run(asked.folder, asked.rounds)
if asked.only in (None, "permute"):
    permute.run(asked.folder, asked.rounds)
if asked.only in (None, "sets"):
    sets.run(asked.folder, asked.rounds)
if asked.only in (None, "families"):
    families.run(asked.folder, asked.rounds, shutil.which(asked.plink2 or "plink2"))
if asked.only in (None, "rank"):
    rank.run(asked.folder, asked.rounds)
if asked.only in (None, "curves"):
    curves.run(asked.folder, asked.rounds)
if asked.only in (None, "haplo"):
    haplo.run(asked.folder, asked.rounds)
if asked.only in (None, "cluster"):
    cluster.run(asked.folder, asked.rounds)
if asked.only in (None, "plots"):
    plots.run(asked.folder, asked.rounds)
