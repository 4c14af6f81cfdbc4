PYTHON ?= python3
BIN := .venv/bin
# Most installed modules are never imported, and compiling them takes longer than the rest.
# The others are compiled once, on their first import.
INSTALL := $(BIN)/pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo docs test test-long test-floors lint

install: .venv/installed

# torch goes first and alone, so that no other package chooses its version.
.venv/runnable: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --requirement constraints.txt
	$(INSTALL) --constraint constraints.txt --editable .
	touch $@

.venv/installed: .venv/runnable
	$(INSTALL) --constraint constraints.txt --editable ".[dev]"
	touch $@

.venv/documentable: .venv/runnable
	$(INSTALL) --constraint constraints.txt --editable ".[docs]"
	touch $@

demo: .venv/runnable
	$(BIN)/python tutorials/demo.py

# Any warning, such as of a broken link, fails the build.
docs: .venv/documentable
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site/html
	@echo "Open site/html/index.html"

# One thread a worker: the matrices are small, and threads would only compete. glibc would hand each large
# tensor back to the system, and fault its pages in again for the next.
PYTEST := PATH="$(CURDIR)/$(BIN):$$PATH" OMP_NUM_THREADS=1 \
	MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824 \
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 8 --dist worksteal

test: install
	$(PYTEST)

test-long: install
	$(PYTEST) -m long

# The oldest release of each dependency that pyproject.toml admits, in an environment of their own.
FLOORS ?= .venv-floors
PINS := import tomllib; project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*(need.replace(">=", "==") for need in project["dependencies"] + project["optional-dependencies"]["dask"]), sep="\n")
# Between them, these call on every dependency. The docstrings' examples use every public name.
FLOOR_TESTS := robustbo_torch --ignore robustbo_torch/ax_generators.py \
	tests/test_saving.py tests/test_cli.py tests/study/reporting/test_page.py \
	$(addprefix tests/study/test_,$(addsuffix .py,spec draft table_reading table_writing workbook_formulas \
	workbook_growth shared_folders runner_processes))

$(FLOORS)/bin/python:
	$(PYTHON) -m venv $(FLOORS)

test-floors: $(FLOORS)/bin/python
	$< -c '$(PINS)' > $(FLOORS)/floors.txt
	$< -m pip install --quiet --no-compile --requirement $(FLOORS)/floors.txt --editable . \
		hypothesis psutil pytest xlsxwriter
	PATH="$(abspath $(FLOORS))/bin:$$PATH" OMP_NUM_THREADS=1 $< -m pytest -q $(FLOOR_TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
