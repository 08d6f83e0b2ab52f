# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
# JAX's CUDA plugin gets an environment of its own. With no GPU, only its compiler is needed.
GPU_VENV ?= .venv-gpu
CUDA = $(if $(shell command -v nvidia-smi),"jax[cuda13]","jax[cuda13-local]" nvidia-cuda-nvcc \
	nvidia-nvvm nvidia-nvjitlink)
# A file of versions to hold pip to, such as .ci/lowest.txt.
CONSTRAINTS ?=
INSTALL = $(VENV)/bin/python -m pip install --quiet $(addprefix -c ,$(CONSTRAINTS))
# Tests mostly wait for XLA, so they share its compiled programs. NumPyro orders a distribution's
# arrays by hash, so processes build the same program only if they have the same hash seed.
PYTEST = PYTHONHASHSEED=0 JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/jax-cache \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.1 OPENBLAS_NUM_THREADS=1 \
	$(VENV)/bin/python -m pytest -n auto --dist worksteal

.PHONY: demo test test-slow test-stack test-exhaustive test-gpu lint docs benchmark benchmark-gpu \
	reproduce

demo: $(VENV)/.package
	@$(VENV)/bin/python -c "import nlpmix_jax as nm; print(nm.sample(nm.datasets.galaxy()))"

test: $(VENV)/.dev
	$(PYTEST) --check-shapes -m "not slow and not exhaustive"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not exhaustive"

# With XLA's own defaults, as users have them.
test-stack: $(VENV)/.test
	XLA_FLAGS= $(PYTEST) -m "stack and not slow and not exhaustive"

test-exhaustive: $(VENV)/.dev
	$(PYTEST) -m exhaustive

test-gpu: $(GPU_VENV)/.cuda
	$(GPU_VENV)/bin/python -m pytest -m gpu

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# From scratch, since Sphinx does not repeat a warning for a page that has not changed.
docs: $(VENV)/.docs
	rm -rf build/site build/jupyter_execute
	$(VENV)/bin/python -m sphinx --quiet --fail-on-warning -c docs/site -d build/site/.doctrees \
		. build/site

benchmark: $(VENV)/.dev
	$(VENV)/bin/python -m benchmarks.run --write

benchmark-gpu: $(GPU_VENV)/.cuda
	$(GPU_VENV)/bin/python -m benchmarks.gpu $(OPTIONS)

reproduce: $(VENV)/.dev
	$(VENV)/bin/python -m benchmarks.reproduce $(OPTIONS)

$(VENV)/bin/python:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Python 3.11 or newer is needed: make PYTHON=python3.11')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) -e .
	@touch $@

$(VENV)/.test: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) -e ".[test]"
	@touch $@ $(VENV)/.package

$(VENV)/.dev: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) -e ".[dev]"
	@touch $@ $(VENV)/.test $(VENV)/.package

$(VENV)/.docs: pyproject.toml | $(VENV)/bin/python
	$(INSTALL) -e ".[docs]"
	@touch $@ $(VENV)/.package

$(GPU_VENV)/.cuda: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet -e ".[test]" $(CUDA)
	@touch $@
