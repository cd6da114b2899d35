//! `cargo xtask test`.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::install;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Install missing servers without asking
    #[arg(short, long)]
    yes: bool,
    /// Test on conda-forge's newest PostgreSQL. It needs micromamba, mamba or conda
    #[arg(long)]
    newest_postgres: bool,
    /// Passed on to `cargo test`: a name to filter by, for instance
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    cargo_args: Vec<String>,
}

pub(crate) fn run(sh: &Shell, Args { yes, newest_postgres, cargo_args }: Args) -> Result<()> {
    install::servers(sh, yes)?;
    let _postgres = newest_postgres.then(|| install::newest_postgres(sh)).transpose()?;
    Ok(cmd!(sh, "cargo test --workspace --all-features --no-fail-fast {cargo_args...}").run()?)
}
