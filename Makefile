PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
FUZZ ?= $(basename $(notdir $(wildcard fuzz/[a-z]*.py)))
SEEDS ?= 1..500
FUZZ_SECONDS ?= 600
MUTATE ?= $(basename $(notdir $(wildcard mutation/targets/*.toml)))

# Plans a rate change on a mixed fleet, and applies it. Its argument is the folder that holds fleetctl.
define run_demo
$(1)/fleetctl rollout plan examples/rate-change.yaml -f examples/mixed-fleet.yaml
$(1)/fleetctl rollout apply examples/rate-change.yaml -f examples/mixed-fleet.yaml --waves 5%,100% --halt-on 2%
endef

.PHONY: demo test bytecode lint lowest accept bench soak fuzz mutate protos format clean

demo: $(VENV)/.run
	$(call run_demo,$(BIN))

# The tests wait for many processes, so there is one worker more than there are cores.
test: $(VENV)/.dev
	$(MAKE) --no-print-directory -j 2 lint bytecode
	$(BIN)/pytest -n $$(($$(nproc) + 1)) --dist worksteal

# Where Python is told to write no bytecode, each process that a test starts would compile the source anew.
# Each worker would also compile the tests, and have Hypothesis search the source for constants.
bytecode: $(VENV)/.dev
	$(BIN)/python -m compileall -q emcm
	-PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --collect-only -qq > /dev/null

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The demo, a campaign and the shipped scenarios, on the lowest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies = /,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check -c $(LOWEST)/constraints.txt .
	$(call run_demo,$(LOWEST)/bin)
	$(LOWEST)/bin/fleetctl run examples/kv2c-update.yaml
	$(LOWEST)/bin/fleetctl selftest

accept: $(VENV)/.dev
	$(BIN)/pytest -m accept --timeout 900
	$(MAKE) bench

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.client
	$(BIN)/python -m benchmarks.against_release
	$(BIN)/fleetctl bench

soak: $(VENV)/.run
	$(BIN)/fleetctl soak --seeds $(SEEDS)

fuzz: $(VENV)/.fuzz
	for target in $(FUZZ); do $(BIN)/python -m fuzz $$target $(FUZZ_SECONDS) || exit; done

mutate: $(VENV)/.dev
	printf '%s\n' $(MUTATE) | xargs -n 1 -P "$$(nproc)" $(BIN)/python -m mutation

protos: $(VENV)/.dev
	$(BIN)/python -m grpc_tools.protoc -Iemcm/protocols/pb=protos --python_out=. --pyi_out=. protos/*.proto

format: $(VENV)/.dev
	$(BIN)/ruff check --fix --quiet --exit-zero .
	$(BIN)/ruff format .

clean:
	rm -rf $(VENV) $(LOWEST) dist .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache

$(VENV)/.run: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(INSTALL) -e '.[dev]'
	touch $@

$(VENV)/.fuzz: $(VENV)/.run
	$(INSTALL) -e '.[fuzz]'
	touch $@
