name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      # The default build brings several GB of CUDA libraries. The install that follows keeps the one that it finds.
      - name: Install the CPU build of PyTorch
        run: |
          python -m venv .venv
          grep '^torch' requirements.txt | xargs .venv/bin/pip install --index-url https://download.pytorch.org/whl/cpu
      - name: Install the rest, lint and test
        run: .ci/run
