PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow stress docs gallery lint wheel-check

demo: .venv/installed
	rm -rf runs/demo
	$(BIN)/python scripts/demo.py

test: .venv/installed
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

stress: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m unfold.stress $(ONLY) $(if $(AGAINST),--against $(AGAINST))

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

gallery: .venv/installed
	$(BIN)/python docs/make_gallery.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/installed
	bash .ci/check-wheel

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
