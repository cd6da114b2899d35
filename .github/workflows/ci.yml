name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

env:
  CARGO_TERM_COLOR: always
  # Each run starts afresh, so incremental data would only fill the disk.
  CARGO_INCREMENTAL: "0"

jobs:
  ci:
    # The runner's user may use sudo with no password, which `.ci/run` needs to install the servers.
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with:
          # `cargo xtask compat` builds the released commits.
          fetch-depth: 0
          persist-credentials: false

      # The oldest Rust that the crates promise to support. A newer clippy could fail unchanged code.
      - name: Install Rust
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal --component clippy,rustfmt
          rustup default "$version"

      - name: Test, lint and check compatibility
        run: .ci/run
