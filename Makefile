PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# Each worker starts on its own stretch of the tests, so two seldom compile one kernel or build one fixture.
WORKERS := --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-ci test-all lint wheel lowest bench verify install bytecode

demo: $(INSTALLED)
	$(BIN)/survscan simulate --people 5000 --variants 20000 --out demo/study
	$(BIN)/survscan assoc --bfile demo/study --pheno demo/study.pheno --time time --event event \
		--covar-name age,sex,site,PC1-PC4 --out demo/scan
	@printf '\nThe planted variants, with their true hazard ratio, and what the scan found:\n'
	@awk 'NR == FNR { truth[$$3] = FNR == 1 ? "TRUE_HR" : $$8; next } \
		$$3 in truth { printf "%-4s %-9s %-8s %-8s %-12s %s\n", $$1, $$3, truth[$$3], $$12, $$15, $$17 }' \
		demo/study.truth.tsv demo/scan.assoc.tsv
	@echo
	$(BIN)/survscan plot manhattan demo/scan.assoc.tsv --out demo/manhattan.png

test: bytecode
	$(BIN)/pytest $(WORKERS) -m 'not slow'

test-ci: bytecode
	$(BIN)/pytest $(WORKERS) -m 'not slow or ci'

test-all: bytecode
	$(BIN)/pytest $(WORKERS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the wheel, and runs a study from an install of it that is outside this folder.
wheel: $(INSTALLED)
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	PYTHON=$(PYTHON) tests/installed.sh dist/*.whl

# Runs the tests with the oldest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^dev/p' pyproject.toml | grep -o '[a-z0-9-]*>=[0-9.]*' | tr '>' '=' > build/lowest.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest.txt --editable '.[dev]'
	build/lowest/bin/pytest $(WORKERS) -W default

# make bench GRAB2=/path/to/grab2 REGENIE=/path/to/regenie PLINK2=plink2 BENCH='--rounds 5'
bench: $(INSTALLED)
	$(BIN)/python -m tests.benchmarks --grab2 "$(GRAB2)" --regenie "$(REGENIE)" --plink2 "$(PLINK2)" $(BENCH)

# make verify VERIFY='--only simreg-size'
verify: $(INSTALLED)
	$(BIN)/python -m tests.verify $(VERIFY)

install: $(INSTALLED)

# Where PYTHONDONTWRITEBYTECODE is set, each process that a test starts would otherwise compile the source again.
bytecode: $(INSTALLED)
	$(BIN)/python -m compileall -q survscan

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
