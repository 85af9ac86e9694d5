PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml setup.py $(shell find jaxcover/native -name '*.h' -o -name '*.cc')
OLDEST := $(shell sed -n 's/.*"jax>=\(.*\)",/\1/p' pyproject.toml)
# Compiling takes most of the tests' time, so XLA does not optimise.
QUICK := --xla_backend_optimization_level=0
# This one saves more. A jaxlib that does not know it aborts, so it is tried first.
QUICKER := --xla_cpu_use_fusion_emitters=false
# The tests spend most of their time tracing and importing. Source locations slow the first, and
# modules without cached bytecode the second.
test test-array test-slow test-oldest test-newest: export JAX_TRACEBACK_IN_LOCATIONS_LIMIT = 0
test test-array test-slow test-oldest test-newest: export OPENBLAS_NUM_THREADS = 1
unexport PYTHONDONTWRITEBYTECODE

KERNEL_TESTS := tests/hull tests/backends tests/separator

.PHONY: demo test test-array test-slow test-oldest test-newest lint docs

demo: .venv/installed
	$(BIN)/python experiments/demo.py

PYTEST = XLA_FLAGS="$(QUICK) $$(XLA_FLAGS=$(QUICKER) $(BIN)/python -c 'import jax; jax.devices()' 2>/dev/null && echo $(QUICKER))" \
	$(BIN)/pytest -q -n 2 --dist loadfile

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# This holds the array kernels, fully optimised, to the same exact checks as the native one.
test-array: .venv/installed-dev
	JAXCOVER_KERNEL=array $(BIN)/pytest -q -n 2 --dist loadfile -m "both_kernels and not slow" $(KERNEL_TESTS)

# The scripts in experiments/, simulated clusters, the notebook, training, stress runs and replays.
test-slow: .venv/installed-dev
	$(PYTEST) -m slow

# The kernel tests on the oldest JAX that pyproject.toml allows.
test-oldest: .venv/installed-dev .venv-oldest/installed
	PYTHONPATH="$(CURDIR)" XLA_FLAGS=$(QUICK) \
		.venv-oldest/bin/pytest -q -n 2 --dist loadfile -m "not slow" $(KERNEL_TESTS)

# The kernels, the environments and the dual on the newest Python and JAX. A deprecation is an error.
test-newest: .venv/installed-dev .venv-newest/installed
	PYTHONPATH="$(CURDIR)" XLA_FLAGS=$(QUICK) \
		.venv-newest/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow" \
		-W error::DeprecationWarning -W error::PendingDeprecationWarning -W error::FutureWarning \
		$(KERNEL_TESTS) tests/learn/test_env.py tests/learn/test_rounds.py tests/relax/test_dual.py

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

# A failed build of the native module does not fail the install, so the old one must not stay.
.venv/installed: $(SOURCES) | $(BIN)/python
	rm -f jaxcover/native/*.so
	$(BIN)/python -m pip install -q -e .
	touch $@

# Equinox is for an example in the docs.
.venv/installed-dev: $(SOURCES) | $(BIN)/python
	rm -f jaxcover/native/*.so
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
		flatbuffers highspy hypothesis optax pyscipopt pytest pytest-xdist rich scipy
	touch $@

# The same for the newest. Its Python is NEWEST_PYTHON if that is set, and else conda-forge's latest.
.venv-newest/installed: pyproject.toml
	rm -rf .venv-newest
ifdef NEWEST_PYTHON
	$(NEWEST_PYTHON) -m venv .venv-newest
else
	@command -v micromamba >/dev/null || { echo "Set NEWEST_PYTHON to a current Python, or install micromamba."; exit 1; }
	micromamba create -q -y -p "$(CURDIR)/.venv-newest" -c conda-forge python pip
endif
	.venv-newest/bin/python -m pip install -q \
		flatbuffers gymnasium highspy hypothesis jax optax pyscipopt pytest pytest-xdist rich scipy
	touch $@
