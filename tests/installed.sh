#!/usr/bin/env bash
# Installs a wheel or a git+ URL, with no extras, into a new folder outside the project, and runs a study there.
set -euo pipefail
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"${PYTHON:-python3}" -m venv "$folder/venv"
"$folder/venv/bin/python" -m pip install --quiet "$1"
cd "$folder"
unset PYTHONPATH
PATH="$folder/venv/bin:$PATH"

survscan simulate --people 2000 --variants 2000 --causal 1 --hazard-ratio 2 --out study --quiet
survscan assoc --bfile study --pheno study.pheno --time time --event event --covar-name age,sex --out scan --quiet
survscan plot qq scan.assoc.tsv --out qq.pdf --quiet
python - <<'PYTHON'
import sys

import pandas as pd

import survscan

assert survscan.__file__.startswith(sys.prefix), survscan.__file__
planted = survscan.read_table("study.truth.tsv").SNP
found = survscan.assoc(bfile="study", pheno="study.pheno", time="time", event="event", covar_name="age,sex")
# The data frame has full precision, and the file has six digits.
pd.testing.assert_frame_equal(found, survscan.read_table("scan.assoc.tsv"), rtol=1e-5, atol=0)
assert found.set_index("SNP").P[planted[0]] < 5e-8
PYTHON
echo "$1 installs, and finds the planted variant"
