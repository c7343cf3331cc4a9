# The newest Python gets the newest JAX, which is the fastest.
PYTHON ?= $(or $(shell scripts/find_python.sh),$(error no Python 3.11 or later was found))
VENV ?= .venv
BIN := $(VENV)/bin
# The CUDA build of JAX, where there is an NVIDIA card. For CUDA 13, add CUDA=cuda13.
CUDA ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo cuda)
COMMA := ,

.PHONY: train test test-slow test-all test-core lint paper rivals studies setup
.PHONY: bench bench-gpu bench-backtest bench-live example-hftbacktest example-nautilus

train: setup
	$(BIN)/python train.py --stage C --resume $(ARGS)

test: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

# Several hosts, the interpreted GPU kernel and the paper's report.
test-slow: setup
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(ARGS)

test-all: lint
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

# Exact results, stored formats, the README's commands and a smoke training.
test-core: setup
	$(BIN)/pytest -n 2 --dist worksteal -m core $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python scripts/update_docs.py --check

bench: setup
	$(BIN)/python benchmarks/speed.py $(ARGS)
	$(BIN)/python benchmarks/fitted_speed.py $(or $(TAPE),examples/tape) $(if $(TO),--to $(TO))

# With no card, the CUDA build (some gigabytes) gets an environment of its own, for its compiler.
bench-gpu:
ifeq ($(CUDA),)
	$(MAKE) bench-gpu CUDA=cuda VENV=$(VENV)/cuda
else
	$(MAKE) setup
	$(BIN)/python benchmarks/gpu.py $(ARGS)
endif

# TAPE is Databento's sample of ESH4.
bench-backtest: setup $(VENV)/hftbacktest/.installed
	$(BIN)/python benchmarks/backtest_speed.py $(TAPE) $(VENV)/hftbacktest/bin/python

# TAPE is the folder of Binance's spot sample.
bench-live: setup $(VENV)/hftbacktest/.installed
	$(BIN)/python benchmarks/quoter_speed.py
	$(BIN)/python benchmarks/parity.py $(TAPE)
	$(BIN)/python benchmarks/outside_check.py $(TAPE) $(VENV)/hftbacktest/bin/python

# POLICY is anything that `rmm export` takes, and TAPE anything that `rmm evaluate backtest` does.
example-hftbacktest example-nautilus: example-%: setup $(VENV)/%/.installed
	$(BIN)/rmm export $(or $(POLICY),C) --set maker.delay_seconds=0.1 --out runs/example/policy
	$(BIN)/python benchmarks/feed.py $(or $(TAPE),examples/levels) runs/example/feed.npz $(ARGS)
	$(VENV)/$*/bin/python examples/engines/in_$*.py runs/example/policy runs/example/feed.npz

# Each engine needs other versions than the project does. The quoter needs no JAX there.
ENGINE_hftbacktest := hftbacktest==2.4.4
ENGINE_nautilus := nautilus_trader==1.231.0 "pandas<3"
$(VENV)/hftbacktest/.installed $(VENV)/nautilus/.installed: $(VENV)/%/.installed: | setup
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(ENGINE_$*) onnxruntime
	$(@D)/bin/pip install --quiet --no-deps --editable .
	touch $@

paper: setup
	$(BIN)/python evaluate.py paper --out report $(ARGS)

# Trains every study, then remakes the shipped policies and the docs' tables from the results.
studies: setup
	for study in studies/*.toml; do \
		case $$study in *_two_devices.toml) devices=2;; *) devices=1;; esac; \
		$(BIN)/rmm grid $$study --devices $$devices --together 1 --results $${study%.toml}.csv || exit; \
	done
	$(BIN)/python scripts/ship.py
	$(BIN)/python benchmarks/flows.py
	$(BIN)/python scripts/update_docs.py

# The figures of docs/rivals.md.
rivals: setup
	for study in contested counterparts; do \
		$(BIN)/rmm grid studies/$$study.toml --devices 1 --together 1 --results studies/$$study.csv || exit; \
	done
	$(BIN)/python scripts/ship.py
	$(BIN)/python benchmarks/rivals.py
	$(BIN)/python scripts/update_docs.py

setup: $(VENV)/.installed

# gymnax asks for an older JAX than it needs, and would hold the newest back.
$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev$(if $(CUDA),$(COMMA)$(CUDA))]"
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps gymnax
	touch $@
