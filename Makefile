PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint benchmark

demo: $(VENV)/.product
	$(BIN)/rtfmri demo $(ARGS)

# Each worker has a core, so BLAS threads would only spin on the other's.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

test: $(VENV)/.tests
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.tests
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m tests.support.import_circles

# One peer is GPL, so the benchmarks get an environment of their own. They use the tests' helpers.
benchmark: BIN := .venv-benchmark/bin
benchmark:
	$(PYTHON) -m venv .venv-benchmark
	$(BIN)/pip install --quiet --editable '.[test]' --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.$(or $(NAME),speed) $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rtfmri needs Python 3.11 or later. Try: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.tests: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test]'
	@# Clients of other tools, without the second Qt and the MNE that they would bring.
	$(BIN)/pip install --quiet --no-deps pyniexp mne-realtime
	touch $@ $(VENV)/.product
