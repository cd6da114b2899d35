//! `cargo xtask chaos`.

use anyhow::Result;
use xshell::{Shell, cmd};

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub(crate) struct Args {
    /// Build with optimizations. It must come first
    #[arg(long)]
    release: bool,
    /// Passed on to the chaos program, which describes them under `--help`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    options: Vec<String>,
}

pub(crate) fn run(sh: &Shell, Args { release, options }: Args) -> Result<()> {
    let release = release.then_some("--release");
    Ok(cmd!(sh, "cargo run --quiet {release...} --package cascache-chaos -- run {options...}")
        .run()?)
}
