PYTHON ?= python3
BIN := .venv/bin
# The package allows a range of torch; these targets pin the one that the figures were made with.
TORCH := torch==2.13.0

.PHONY: demo test quick thorough lint docs examples evidence bench lowest

demo: .venv/.demo
	$(BIN)/torch-brs demo

# Two test processes with one thread each; the tests that are about threads set their own.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

test: .venv/.test
	$(MAKE) --jobs 3 lint docs quick

quick: .venv/.test
	$(PYTEST) -m "not thorough and not alone"

# The tests that would take that past five minutes, and then the rehearsal of the full check.
thorough: .venv/.test
	$(PYTEST) -m thorough
	$(BIN)/pytest -q -m alone tests/full_check

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

examples: .venv/.test
	$(BIN)/python -m tests.examples

# Every table of the manual, in about an hour. DATA names the folder of docs/accuracy.md.
evidence: .venv/.benchmark
	$(BIN)/python experiments/evidence.py $(if $(DATA),--data $(DATA))

# Only the timings, which are printed.
bench: .venv/.benchmark
	$(BIN)/python experiments/evidence.py cost --again $(if $(DATA),--data $(DATA))

# The lowest versions that the package allows; then those with the newest matplotlib, which old
# releases of ArviZ cannot import. It downloads that torch's CUDA build, which is several GB.
lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) tests/lowest/requirements.py > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --requirement .venv-lowest/lowest.txt --editable .
	.venv-lowest/bin/python tests/lowest/check.py
	.venv-lowest/bin/python -m pip install --quiet --upgrade matplotlib
	.venv-lowest/bin/python tests/lowest/check.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(TORCH) --editable ".[$*]"
	touch $@
