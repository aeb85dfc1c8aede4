# Every target sets up .venv first, with the mpich wheel as its MPI.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test test-long lint benchmark install

demo: $(READY)
	$(BIN)/c3sim demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile

test-long: $(READY)
	$(BIN)/pytest -m long

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(READY)
	$(BIN)/asv machine --yes
	$(BIN)/asv run --python=same --set-commit-hash $$(git rev-parse HEAD) $(if $(BENCH),--bench $(BENCH))

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[mpich,dev,peers]'
	touch $@
