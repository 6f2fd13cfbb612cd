PYTHON ?= python3
BIN := .venv/bin

# Signal processing, readers, the training loop, and every model against its golden outputs.
QUICK := golden recordings hms/data hms/inputs dsp ensemble storage tables \
	training/test_loop.py training/test_step.py training/test_recipes.py \
	released/test_surface.py docs/test_links.py docs/test_command_reference.py

.PHONY: demo test test-quick test-slow lint bench

demo: .venv/installed
	$(BIN)/bihemi demo --quick

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-quick: .venv/installed
	BIHEMI_REFERENCE_DATA= $(BIN)/pytest -n 2 --dist loadfile -rfE $(addprefix tests/,$(QUICK))

test-slow: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

bench: .venv/installed
	$(BIN)/python -m benchmarks.speed

.venv/installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -r requirements.txt -e ".[dev]"
	touch $@
