BIN := .venv/bin
STAMP := .venv/installed
# make demo RANKS=2 runs under mpirun.
RANKS ?= 1

.PHONY: install demo test test-slow lint docs benchmark accuracy lock

install: $(STAMP)

$(STAMP): pyproject.toml constraints.txt environment.yml scripts/setup.sh
	@bash scripts/setup.sh
	@touch $@

demo: $(STAMP)
	@$(BIN)/femfg example hills2d results/hills2d 2>/dev/null || test -f results/hills2d/case.toml
	$(if $(filter 1,$(RANKS)),,$(BIN)/mpirun -n $(RANKS) )$(BIN)/femfg invert results/hills2d/case.toml -o results/hills2d

# MPI ranks wait by spinning, so their tests get the machine to themselves.
test: WHICH := not slow
test-slow: WHICH := slow
test test-slow: $(STAMP)
	@$(BIN)/python -m compileall -q femfg
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m '$(WHICH) and not mpi'
	$(BIN)/pytest -m '$(WHICH) and mpi'

lint: $(STAMP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(STAMP)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

benchmark: $(STAMP)
	$(BIN)/python -m benchmarks performance

accuracy: $(STAMP)
	$(BIN)/python -m benchmarks accuracy

# From an environment of wheels alone, as conda's packages have no versions on PyPI.
lock:
	STACK=wheel VENV=build/lock bash scripts/setup.sh --upgrade
	{ head -n 1 constraints.txt; build/lock/bin/python -m pip freeze --exclude-editable; } > constraints.new
	mv constraints.new constraints.txt
