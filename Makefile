PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt

# Installing compiles nothing, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-minimum test-slurm test-gcs workflow-tools lint docs reference clean

demo: .venv/installed
	$(BIN)/skatter demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

# The same tests, with each dependency at the lowest version that pyproject.toml allows.
test-minimum: .venv-minimum/installed
	.venv-minimum/bin/pytest -n 2 --dist worksteal

# Starts SLURM's daemons on loopback and stops them. It installs no system package; it names any that is missing.
test-slurm: .venv/installed-dev
	$(BIN)/pytest -m slurm tests/engine/test_slurm.py

test-gcs: .venv/installed-dev
	$(INSTALL) gcsfs gcp-storage-emulator
	$(BIN)/pytest -m gcs tests/io/test_google_storage.py

# Snakemake and miniwdl, without which the tests of the workflows skip.
workflow-tools: .venv-workflows/installed

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/docs. A warning is an error.
docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# Rewrites the manual's tables of options, and of other tools' flags.
reference: .venv/installed
	$(BIN)/python -m skatter.options.reference docs/commands.md
	$(BIN)/python -m skatter.cli.switching docs/switching.md

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "skatter needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing skatter into .venv"
	$(INSTALL) -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing skatter and its test tools into .venv"
	$(INSTALL) -e '.[dev]'
	touch $@ .venv/installed

# aiobotocore names the boto3 that suits the oldest s3fs, which pip would otherwise search for.
.venv-minimum/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-minimum
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' > .venv-minimum/lowest.txt
	.venv-minimum/bin/python -m pip install --quiet --disable-pip-version-check --no-compile -c .venv-minimum/lowest.txt -e '.[dev]' 'aiobotocore[boto3]'
	touch $@

.venv-workflows/installed: requirements-workflows.txt
	$(PYTHON) -m venv --clear .venv-workflows
	.venv-workflows/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --no-deps -r $<
	touch $@

clean:
	rm -rf .venv .venv-minimum .venv-workflows skatter/__pycache__ build skatter.egg-info skatter-demo
