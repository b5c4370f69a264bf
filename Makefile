PYTHON ?= python3
COUNT ?= 2400
SEED ?= 0
TARGET ?= numpy
KINDS ?= closed
TESTS ?= -n 2 --dist loadgroup
BIN := .venv/bin
LOWEST := build/lowest
GENERATE := $(BIN)/symgen generate --numerics symgen_numerics
EXAMPLES := $(basename $(notdir $(wildcard examples/*.toml)))

# The solvers' matrices are tiny, and benchmarks are stated for one thread.
export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1

.PHONY: demo test lowest lint generated figures bench references sweep sweeps

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each set of extras, such as .venv/with-fast-plot.
comma := ,
.PRECIOUS: .venv/with-%
.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(subst -,$(comma),$*)]"
	touch $@

demo: .venv/with-fast-plot
	mkdir -p out
	$(BIN)/symgen generate examples/decision.toml --target numba --out out/decision_solver.py
	@echo "Numba now compiles the module, once. This takes up to a minute."
	cd out && MPLBACKEND=agg ../$(BIN)/python -c "import decision_solver; \
	solution = decision_solver.solve(); print(solution); solution.plot().figure.savefig('decision.png', dpi=120)"
	@echo "The solver is out/decision_solver.py, and its plot is out/decision.png."

test: .venv/with-dev
	$(BIN)/python -m pytest -q $(TESTS)

# Every floor in pyproject.toml becomes an exact pin, so floors that exclude each other fail to install.
$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[^" ]+>=[0-9.]+"' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/floors.txt --editable ".[dev]"
	touch $@

lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest -q -o cache_dir=$(LOWEST)/cache $(TESTS)

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generated: .venv/with-dev
	rm -f generated/*.py
	for name in $(EXAMPLES); do \
	$(GENERATE) examples/$$name.toml --out generated/$${name}_solver.py || exit 1; done
	$(GENERATE) examples/decision.toml --target numba --out generated/decision_numba.py

figures: .venv/with-plot
	$(BIN)/python examples/paper_figures.py docs/figures
	$(BIN)/symgen solve examples/decision.toml --plot docs/figures/decision.png

bench: .venv/with-bench
	$(BIN)/python -m benchmarks

references: .venv/with-dev
	$(BIN)/python -m benchmarks.confirm_references

sweep: .venv/with-dev
	$(BIN)/python -m benchmarks.accuracy_sweep $(COUNT) $(SEED) $(TARGET) $(KINDS)

sweeps: sweep
	$(BIN)/python -m benchmarks.forward_sweep
	$(BIN)/python -m benchmarks.tailoring_sweep
	$(BIN)/python -m benchmarks.averaging_sweep
	$(BIN)/python -m benchmarks.check_sweep
	$(BIN)/python -m benchmarks.fit_coverage
