PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml setup.py $(wildcard jaxcover/backends/native/*.h jaxcover/backends/native/*.cc)
OLDEST := $(shell sed -n 's/.*"jax>=\(.*\)",/\1/p' pyproject.toml)
# A jaxlib that does not know these flags aborts, so the test target tries them first.
QUICK := --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false
# The tests spend most of their time tracing and importing. Source locations slow the first, and
# modules without cached bytecode the second.
test test-slow test-oldest: export JAX_TRACEBACK_IN_LOCATIONS_LIMIT = 0
test test-slow test-oldest: export OPENBLAS_NUM_THREADS = 1
unexport PYTHONDONTWRITEBYTECODE

KERNEL_TESTS := tests/hull tests/backends tests/separator

.PHONY: demo test test-slow test-oldest lint docs

demo: .venv/installed
	$(BIN)/python experiments/demo.py

# Compiling takes most of the time, so XLA does not optimise.
PYTEST = XLA_FLAGS="$$(XLA_FLAGS="$(QUICK)" $(BIN)/python -c 'import jax; jax.devices()' 2>/dev/null && echo $(QUICK))" \
	$(BIN)/pytest -q -n 2 --dist loadfile

# The second run holds the array kernels, fully optimised, to the same exact checks as the native one.
test: .venv/installed-dev
	$(PYTEST) -m "not slow"
	JAXCOVER_KERNEL=array $(BIN)/pytest -q -n 2 --dist loadfile -m "both_kernels and not slow" $(KERNEL_TESTS)

# The scripts in experiments/, simulated clusters, the notebook, training, and whole stress runs.
test-slow: .venv/installed-dev
	$(PYTEST) -m slow

# The kernel tests on the oldest JAX that pyproject.toml allows.
test-oldest: .venv/installed-dev .venv-oldest/installed
	PYTHONPATH="$(CURDIR)" XLA_FLAGS=--xla_backend_optimization_level=0 \
		.venv-oldest/bin/pytest -q -n 2 --dist loadfile -m "not slow" $(KERNEL_TESTS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as site/index.html. A broken link fails the build.
docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxcover needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

# Equinox is for an example in the docs.
.venv/installed-dev: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]" equinox
	touch $@ .venv/installed

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q "mkdocs>=1.6,<2" mkdocs-material "mkdocstrings[python]" \
		latex2mathml ruff
	touch $@

# It imports jaxcover from this folder, with the native kernel that .venv's install has built.
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q "jax==$(OLDEST)" "jaxlib==$(OLDEST)" \
		flatbuffers highspy hypothesis optax pytest pytest-xdist rich
	touch $@
