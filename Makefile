PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4 -q --durations 10

.PHONY: demo test test-slow lint docs package gpu-pack gpu-check

demo: $(VENV)/installed
	$(BIN)/jaxsas run uf1 uf2 dtlz2 --seeds 30 --evaluations 30000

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

gpu-pack:
	rm -rf .gpu-pack
	$(PYTHON) -m pip download --quiet --no-deps --only-binary=:all: --python-version 3.12 \
		$(foreach glibc,2_28 2_17,--platform manylinux_$(glibc)_x86_64) \
		--dest .gpu-pack moocore cffi pycparser platformdirs loky cloudpickle filelock psutil \
		evomo evox
	$(if $(JMETAL),mkdir .gpu-pack/jmetal && cp -r $(JMETAL)/fronts .gpu-pack/jmetal)

gpu-check: gpu-pack $(VENV)/installed-gpu
	PYTHON=$(BIN)/python bash .ci/check-gpu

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

# What the machine of the GPU trial has, which is not jaxsas itself. It needs Python 3.12.
$(VENV)/installed-gpu: experiments/gpu/machine.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --requirement $<
	touch $@
