PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4 -q --durations 10

.PHONY: demo test test-slow lint docs package gpu-counts

demo: $(VENV)/installed
	$(BIN)/jaxsas run uf1 uf2 dtlz2 --seeds 30

test: $(VENV)/installed-tests
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/installed-tests
	$(PYTEST) -m slow

lint: $(VENV)/installed-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

package: $(VENV)/installed-tests
	bash .ci/check-install $(BIN)/python

gpu-counts: $(VENV)/installed-cuda
	$(BIN)/python -m experiments.gpu.counts --check

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-tests: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[tests]"
	touch $@

$(VENV)/installed-docs: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/installed-cuda: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[cuda]"
	touch $@
