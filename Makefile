# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# One process a core. Each takes a run of neighbouring tests, which share fits, and then helps the rest.
# glibc is told to keep freed memory, so that each large tensor does not cost page faults.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=536870912
PYTEST := pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test slow studies lint gpu seeds floors docs tutorials dist

demo: .venv/installed
	$(BIN)/dcto demo

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/$(PYTEST) -m "not slow"

# The long tests, which `make test` leaves out.
slow: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/$(PYTEST) -m slow

# Checks over many seeds, or on real data, that take too long for CI.
studies: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/$(PYTEST) benchmarks/studies

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It installs nothing, so it works with no network: from .venv if there is one, or else from PYTHON.
EXISTING := $(firstword $(wildcard $(BIN)/python) $(PYTHON))
ON_A_GPU := tests/test_devices.py tests/inference/test_replay.py tests/test_tutorials.py
gpu:
	@if $(EXISTING) -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'; then \
		$(ONE_THREAD) $(EXISTING) -m $(PYTEST) $(ON_A_GPU) -k gpu && $(EXISTING) -m benchmarks.devices; \
	else echo "There is no GPU that this torch can use, so nothing was run."; fi

# The tests again, with other random streams for every seed, and without this processor's own kernels.
# The change is made in a copy of the package, so that the processes which the tests start have it too.
TESTS ?= tests
SHIFT ?= 1
seeds: .venv/installed-dev
	rm -rf build/seeds && mkdir -p build/seeds && cp -r dcto_torch build/seeds
	sed -i.old 's/SeedSequence(\[seed,/& $(SHIFT),/' build/seeds/dcto_torch/gp/randomness.py
	! cmp -s dcto_torch/gp/randomness.py build/seeds/dcto_torch/gp/randomness.py
	ATEN_CPU_CAPABILITY=default $(ONE_THREAD) PYTHONPATH="$(CURDIR)/build/seeds" \
		$(BIN)/$(PYTEST) -o pythonpath="build/seeds ." $(TESTS)

# The tests again, with the oldest release of each dependency that pyproject.toml allows.
# Ax needs a newer BoTorch, so it is left out.
floors:
	$(PYTHON) -m venv --clear build/floors
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > build/floors/pins.txt
	build/floors/bin/pip install --quiet -c build/floors/pins.txt -e '.[test]'
	$(ONE_THREAD) build/floors/bin/$(PYTEST) $(TESTS)

# The API reference, from the docstrings: open build/api/index.html.
# pdoc reads a module's dictionary, so the names that load on first use are put there for it.
docs: .venv/installed
	$(INSTALL) pdoc
	$(BIN)/python -c 'import dcto_torch as dt; vars(dt).update({n: getattr(dt, n) for n in dt.__all__}); from pdoc.__main__ import cli; cli()' \
		--docformat google --no-show-source -o build/api dcto_torch dcto_torch.acquisition dcto_torch.examples

# Runs the notebooks in full and keeps their output.
tutorials: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute --inplace tutorials/*.ipynb

dist: .venv/installed-dev
	$(BIN)/python -m build

# torch goes in first and alone, so that no other package chooses its build.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX))
	$(INSTALL) -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) -e '.[dev]'
	touch $@
