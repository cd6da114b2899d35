//! The hardware and software that figures were taken on.

use std::{path::PathBuf, thread::available_parallelism};

use cascache_servers::Program;
use xshell::{Shell, cmd};

/// One sentence. It leaves out what this system does not tell.
pub(super) fn describe(sh: &Shell) -> String {
    let field = |file: &str, name: &str| {
        let text = sh.read_file(file).ok()?;
        let line = text.lines().find(|line| line.starts_with(name))?;
        Some(line.split_once(':')?.1.trim().to_owned())
    };
    let sysctl = || cmd!(sh, "sysctl -n machdep.cpu.brand_string").ignore_stderr().read().ok();
    let memory = || field("/proc/meminfo", "MemTotal")?.strip_suffix(" kB")?.parse::<f64>().ok();
    let is_virtual = field("/proc/cpuinfo", "flags").is_some_and(|it| it.contains("hypervisor"));
    let version = |name: &str, program: Option<PathBuf>| {
        let program = program?;
        let output = cmd!(sh, "{program} --version").read().ok()?;
        let mut words = output.split([' ', '=']);
        Some(format!("{name} {}", words.find(|word| word.starts_with(char::is_numeric))?))
    };
    let kind = if is_virtual { "virtual cores" } else { "cores" };
    let parts = [
        field("/proc/cpuinfo", "model name").or_else(sysctl),
        available_parallelism().ok().map(|cores| format!("{cores} {kind}")),
        memory().map(|kibibytes| format!("{:.0} GiB", kibibytes / f64::from(1 << 20))),
        cmd!(sh, "uname -sm").read().ok(),
        version("Rust", Some("rustc".into())),
        version("Redis", Program::Redis.find()),
        version("PostgreSQL", Program::Postgres.find()),
    ];
    format!("Machine: {}.", parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
}
