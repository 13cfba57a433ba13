PYTHON ?= python3
VENV ?= .venv
WORKERS ?= 2
BIN = $(VENV)/bin

.PHONY: demo docs quick floors test test-all lint format

demo: $(VENV)/.installed
	$(BIN)/mrblat demo -o demo

# It keeps its compilations, so only the first run after a change to the maths waits for them.
quick:
	JAX_COMPILATION_CACHE_DIR=$(abspath .cache/jax) $(MAKE) test PYTEST_ARGS='-m "quick and not slow and not thorough"'

# The quick tests on the oldest releases that pyproject.toml allows. Run it after changing a floor or using a new feature.
# Those releases call what their own newest dependencies deprecate, so here alone that warning is no error.
floors: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-floors
	$(BIN)/uv pip install --quiet --compile-bytecode --python .venv-floors --resolution lowest-direct --editable . \
		'pytest>=8.3' 'pytest-xdist>=3.6' 'setuptools>=70.1' 'stonesoup>=1.9'
	OPENBLAS_NUM_THREADS=1 .venv-floors/bin/pytest -n 2 --dist loadfile -m "quick and not slow" \
		-W ignore::DeprecationWarning $(PYTEST_ARGS)

# BLAS and the compiler get one thread each, since the two workers already fill two cores.
test: $(VENV)/.installed-for-tests
	OPENBLAS_NUM_THREADS=1 XLA_FLAGS=--xla_cpu_parallel_codegen_split_count=1 \
		$(BIN)/pytest -n $(WORKERS) --dist loadfile -m "not thorough" $(PYTEST_ARGS)

test-all:
	$(MAKE) test PYTEST_ARGS='-m ""'

docs: $(VENV)/.installed-for-tests .cache/typing
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build

# mypy, import-linter and mkdocstrings cannot follow the package-dir mapping, so they get links under the installed names.
.cache/typing:
	mkdir -p $@/mrblat
	for part in models inference comparisons cli; do ln -sfn ../../../$$part $@/mrblat/$$part; done

lint: $(VENV)/.installed-for-tests .cache/typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .cache/typing && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml -p mrblat
	cd .cache/typing && $(abspath $(BIN))/lint-imports ../../.importlinter --no-cache --no-logo

format: $(VENV)/.installed-for-tests
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

$(BIN)/uv:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mrblat needs Python 3.11 or later: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

# Without bytecode, every command and Dask worker would parse JAX and SciPy anew where Python may not write it.
$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraint constraints.txt --editable .
	touch $@

$(VENV)/.installed-for-tests: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraint constraints.txt --editable '.[test]'
	touch $@
