//! Installs the programs that tests start, through the system's package manager.

use std::{
    env,
    io::{self, IsTerminal},
};

use anyhow::{Context, Result, bail, ensure};
use cascache_servers::Program;
use xshell::{Shell, TempDir, cmd};

/// A package manager, and its names for what the tests need.
struct Manager {
    program: &'static str,
    /// Arguments that fetch the package lists, which a fresh machine may not have.
    refresh: Option<&'static [&'static str]>,
    install: &'static [&'static str],
    as_root: bool,
    /// Redis brings Sentinel with it: `redis-server --sentinel`.
    redis: &'static str,
    postgres: &'static str,
}

const MANAGERS: [Manager; 5] = [
    Manager {
        program: "apt-get",
        refresh: Some(&["update"]),
        install: &["install", "--yes", "--no-install-recommends"],
        as_root: true,
        redis: "redis-server",
        postgres: "postgresql",
    },
    Manager {
        program: "dnf",
        refresh: None,
        install: &["install", "--assumeyes"],
        as_root: true,
        redis: "redis",
        postgres: "postgresql-server",
    },
    Manager {
        program: "pacman",
        refresh: None,
        install: &["--sync", "--refresh", "--needed", "--noconfirm"],
        as_root: true,
        redis: "valkey",
        postgres: "postgresql",
    },
    Manager {
        program: "apk",
        refresh: None,
        install: &["add", "--update-cache"],
        as_root: true,
        redis: "redis",
        postgres: "postgresql",
    },
    Manager {
        program: "brew",
        refresh: None,
        install: &["install"],
        as_root: false,
        redis: "redis",
        postgres: "postgresql",
    },
];

/// Something that tests run.
#[derive(Clone, Copy, Debug)]
enum Need {
    Server(Program),
    /// Makes the certificates for TLS tests.
    Openssl,
}

impl Need {
    fn missing() -> Vec<Self> {
        let servers = Program::missing().into_iter().map(Self::Server);
        servers.chain((!is_on_path("openssl")).then_some(Self::Openssl)).collect()
    }

    fn package(self, manager: &Manager) -> &'static str {
        match self {
            Self::Server(Program::Redis) => manager.redis,
            Self::Server(Program::Memcached) => "memcached",
            Self::Server(Program::Postgres) => manager.postgres,
            Self::Server(Program::PgBouncer) => "pgbouncer",
            Self::Openssl => "openssl",
        }
    }
}

/// Installs whatever is missing. On a terminal it asks first, unless `yes` is set.
pub(crate) fn servers(sh: &Shell, yes: bool) -> Result<()> {
    let missing = Need::missing();
    if missing.is_empty() {
        return Ok(());
    }
    for name in Program::missing().into_iter().filter_map(Program::variable) {
        if let Some(chosen) = env::var_os(name) {
            bail!("{name} is {chosen:?}, which is not a program");
        }
    }
    let manager = MANAGERS.iter().find(|manager| is_on_path(manager.program));
    let manager = manager.with_context(|| {
        let names = packages(&missing, &MANAGERS[0]).join(", ");
        format!("found no apt-get, dnf, pacman, apk or brew: install {names} and run this again")
    })?;
    let (program, packages) = (manager.program, packages(&missing, manager));
    let names = packages.join(", ");
    if !yes && io::stdin().is_terminal() && !confirm(&format!("Install {names} with {program}?"))? {
        bail!("the tests need {names}");
    }

    let needs_sudo = manager.as_root && cmd!(sh, "id -u").read()? != "0";
    ensure!(!needs_sudo || is_on_path("sudo"), "there is no sudo: install {names} as root");
    let sudo = needs_sudo.then_some("sudo");
    let manage = |args: &[&str]| {
        // `env` carries the variable through sudo, which would drop it.
        let launch = sudo.into_iter().chain(["env", "DEBIAN_FRONTEND=noninteractive", program]);
        let line: Vec<_> = launch.chain(args.iter().copied()).collect();
        eprintln!("$ {}", line.join(" "));
        sh.cmd(line[0]).args(&line[1..]).quiet().run()
    };
    // One unreachable source fails the refresh, yet the others may well have the packages.
    if let Some(Err(error)) = manager.refresh.map(manage) {
        eprintln!("warning: {error}");
    }
    manage(&[manager.install, &packages].concat())?;

    let left = self::packages(&Need::missing(), manager).join(", ");
    ensure!(left.is_empty(), "installed {left}, but cannot find the binaries: add them to PATH");
    Ok(())
}

/// Puts conda-forge's newest PostgreSQL in a temporary directory, and has `sh` pick it. It is not
/// under `target`, which the user that a server runs as may be unable to enter.
pub(crate) fn newest_postgres(sh: &Shell) -> Result<TempDir> {
    let conda = ["micromamba", "mamba", "conda"].into_iter().find(|it| is_on_path(it));
    let variable = Program::Postgres.variable().context("no variable picks PostgreSQL")?;
    let conda = conda.with_context(|| {
        format!("found no micromamba, mamba or conda: install one, or set {variable} yourself")
    })?;
    let dir = sh.create_temp_dir()?;
    let prefix = dir.path().join("postgres");
    let channel = ["--override-channels", "--channel", "conda-forge"];
    cmd!(sh, "{conda} create --yes --quiet --prefix {prefix} {channel...} postgresql").run()?;
    let server = prefix.join("bin/postgres");
    cmd!(sh, "{server} --version").run()?;
    sh.set_var(variable, server);
    Ok(dir)
}

fn packages(needs: &[Need], manager: &Manager) -> Vec<&'static str> {
    needs.iter().map(|need| need.package(manager)).collect()
}

fn confirm(question: &str) -> Result<bool> {
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

fn is_on_path(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|dir| dir.join(program).is_file())
}
