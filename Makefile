# Needs only Python 3.11 or later. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
KERNEL_SOURCES := $(shell grep -rl --include='*.py' -e 'dxq.jit' -e 'numba' dxq)

.PHONY: demo install test lint bench clean-kernels

demo: install
	$(BIN)/dxq demo

install: .venv/with-grid .venv/kernels

test: .venv/with-test .venv/kernels
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/deptry dxq

bench: .venv/with-bench .venv/kernels
	for name in selection stations overhead flows monitor fleet grids report scale; do $(BIN)/python -m benchmarks.$$name || exit; done

clean-kernels:
	find dxq -name '*.nb[ic]' -delete

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check $(PIP_FLAGS) --editable '.[$*]'
	@touch $@

# numba's cache misses a change to a kernel that is called from another file.
.venv/kernels: $(KERNEL_SOURCES) | $(BIN)/python
	@$(MAKE) --silent clean-kernels
	@touch $@
