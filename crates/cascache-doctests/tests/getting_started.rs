//! Runs the program of `docs/getting-started.md` on PostgreSQL; a doctest only compiles it.

use std::{env, process::Command};

use cascache_servers::Postgres;

include!(concat!(env!("OUT_DIR"), "/first_service.rs"));

const PAGE: &str = include_str!("../../../docs/getting-started.md");

/// Set in the child process, which is how the program gets its `DATABASE_URL`.
const IS_CHILD: &str = "CASCACHE_RUN_THE_GUIDE";

#[test]
fn the_program_prints_what_the_page_shows() {
    if env::var_os(IS_CHILD).is_some() {
        return main().unwrap();
    }
    let postgres = Postgres::start();
    let (_, shown) = PAGE.split_once("```text\n").unwrap();
    let shown: Vec<_> = shown.lines().take_while(|line| *line != "```").collect();

    // The page has its reader run it twice on one database.
    for _ in 0..2 {
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--nocapture", "--quiet"]).env(IS_CHILD, "1");
        let output = child.env("DATABASE_URL", postgres.url()).output().unwrap();
        assert!(output.status.success(), "{output:?}");

        let printed = String::from_utf8(output.stdout).unwrap();
        let is_result = |line: &&str| line.starts_with("author") || line.starts_with("failed");
        assert_eq!(printed.lines().filter(is_result).collect::<Vec<_>>(), shown);
        assert!(printed.contains("audit_failed"), "{printed}");
    }
}
