# Each target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TESTS ?= -n auto --dist worksteal
OLDEST ?= build/oldest
PIP ?= $(BIN)/python -m pip
PIP_FLAGS ?=

# A strict editable install links each source file, so it is redone when the set of files changes.
FILES := $(shell find api discretizations models runs -type f -not -name '*.pyc' | sort | cksum | cut -d' ' -f1)
INSTALL := $(PIP) install --quiet $(PIP_FLAGS) --config-settings editable_mode=strict --editable

.PHONY: run dev test test-oldest test-idaes lint docs figures reproduce bench clean

run: $(VENV)/run-$(FILES)
	$(BIN)/lobatto run low-thrust

dev: $(VENV)/dev-$(FILES)

test: $(VENV)/dev-$(FILES)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest $(TESTS)

# The same tests in a second environment, with each dependency at its declared lower bound.
test-oldest: $(OLDEST)/bounds.txt
	PIP_CONSTRAINT=$(abspath $<) $(MAKE) test VENV=$(OLDEST)

# Some of IDAES's own tests, with our solver as its ipopt.
test-idaes: $(VENV)/dev-$(FILES)
	$(BIN)/python tests/idaes_suite.py --quiet

lint: $(VENV)/dev-$(FILES)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m pytest --quiet tests/test_layout.py
	$(BIN)/mypy -p lobatto

# Always from scratch, since Sphinx repeats no warning about a page that has not changed.
docs: $(VENV)/dev-$(FILES)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

figures: $(VENV)/dev-$(FILES)
	MPLBACKEND=Agg $(BIN)/python docs/draw.py

reproduce: $(VENV)/run-$(FILES)
	$(BIN)/lobatto reproduce --out out

bench: $(VENV)/dev-$(FILES)
	$(BIN)/python benchmarks/run.py

clean:
	rm -rf $(VENV) .bench build *.egg-info

$(OLDEST)/bounds.txt: pyproject.toml
	mkdir -p $(OLDEST)
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([^,"]*\).*/\1==\2/p' $< > $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/run-$(FILES): pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@rm -f $(VENV)/run-* && touch $@

$(VENV)/dev-$(FILES): pyproject.toml | $(BIN)/python
	$(INSTALL) '.[dev,docs]'
	@rm -f $(VENV)/run-* $(VENV)/dev-* && touch $@ $(VENV)/run-$(FILES)
