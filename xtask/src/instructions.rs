//! `cargo xtask bench instructions`: what one call costs, as callgrind counts it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::compat;

pub(crate) const PROGRAM: &str = "instructions";

/// The function of the program inside which instructions count.
const COUNTED: &str = "--toggle-collect=instructions*::counted";

struct Case {
    work: &'static str,
    /// What the program calls it.
    name: &'static str,
    calls: u64,
    callers: u64,
    /// The most that it should take, as a share of the release's count.
    target: f64,
}

const CASES: [Case; 5] = [
    Case::new("in-memory hit", "memory-hit", 409_600, 1, 1.0),
    Case::new("in-memory invalidate and fill", "memory-fill", 40_960, 1, 0.5),
    Case::new("Redis hit, 1 caller", "redis-hit", 10_240, 1, 0.85),
    Case::new("Redis hit, 64 callers", "redis-hit", 20_480, 64, 1.0),
    Case::new("Redis invalidate, miss and fill", "redis-fill", 5120, 1, 0.85),
];

/// Counts each case with the program in the folder `built`, with the last release, and the plain way.
/// The profiles stay in `target/instructions`.
pub(crate) fn table(sh: &Shell, built: &Path, target_dir: &Path) -> Result<String> {
    let has_valgrind = cmd!(sh, "valgrind --version").quiet().read();
    has_valgrind.context("counting instructions needs valgrind: install it")?;
    let (release, released) = compat::build_bench(sh, PROGRAM, target_dir)?;
    let (today, profiles) = (built.join(PROGRAM), sh.create_dir(target_dir.join(PROGRAM))?);
    let mut table = format!(
        "| one call | today | release {release} | share | plain quick_cache or fred | target | holds |\n\
         | --- | --- | --- | --- | --- | --- | --- |\n"
    );
    for case in CASES {
        let count = |side: &str, program| {
            let profile = profiles.join(format!("{}-{}.{side}", case.name, case.callers));
            case.count(sh, program, side == "plain", profile)
        };
        let (ours, theirs) = (count("today", &today)?, count(release, &released)?);
        let (share, plain) = (ours as f64 / theirs as f64, count("plain", &today)?);
        let [ours, theirs, plain] = [ours, theirs, plain].map(with_commas);
        let (work, target) = (case.work, case.target);
        let holds = if share <= target { "yes" } else { "**no**" };
        table += &format!(
            "| {work} | {ours} | {theirs} | {share:.2} | {plain} | ≤ {target} | {holds} |\n"
        );
    }
    Ok(table)
}

impl Case {
    const fn new(
        work: &'static str,
        name: &'static str,
        calls: u64,
        callers: u64,
        target: f64,
    ) -> Self {
        Self { work, name, calls, callers, target }
    }

    /// The instructions of one call.
    fn count(&self, sh: &Shell, program: &Path, plain: bool, profile: PathBuf) -> Result<u64> {
        let (name, plain) = (self.name, plain.then_some("--plain"));
        let sizes = [self.calls, self.callers].map(|size| size.to_string());
        let tool =
            cmd!(sh, "valgrind -q --tool=callgrind {COUNTED} --callgrind-out-file={profile}");
        tool.arg(program).arg(name).args(sizes).args(plain).quiet().run()?;
        let total = total(&sh.read_file(&profile)?);
        Ok(total.with_context(|| format!("nothing was counted in {profile:?}"))? / self.calls)
    }
}

fn total(profile: &str) -> Option<u64> {
    let total = profile.lines().find_map(|line| line.strip_prefix("totals: "))?;
    total.trim().parse().ok().filter(|&total| total > 0)
}

fn with_commas(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", with_commas(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_in_which_nothing_was_counted_has_no_total() {
        assert_eq!(total("events: Ir\n0 12\n\ntotals: 1004001\n"), Some(1_004_001));
        assert_eq!(total("events: Ir\n\ntotals: 0\n"), None);
        assert_eq!(with_commas(1_004_001), "1,004,001");
    }
}
