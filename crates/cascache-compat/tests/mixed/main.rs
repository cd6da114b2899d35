//! A release beside today's code on one store, as during a deploy. Run `cargo xtask compat`.

mod acknowledgements;
mod additions;
mod commands;
mod entries;
mod leases;

use std::{
    env,
    path::{Path, PathBuf},
    time::Duration,
};

use cascache::{Store, core::Namespace};
use cascache_compat::{
    Peer, Site,
    peer::{Backend, Setup},
};
use tokio::runtime::Runtime;

/// No lease runs out or is renewed for its age during a test, so a scenario passes only if the two
/// sides understand each other's log entries, pushes and acknowledgements.
const LEASED: Backend = Backend::LeasedRedis(Duration::from_hours(1));

/// A story for two peers. Each side plays each part.
type Scenario = fn(&mut Peer, &mut Peer);

/// The release's peer program.
fn released() -> PathBuf {
    env::var_os("CASCACHE_RELEASED_PEER").expect("run these tests with `cargo xtask compat`").into()
}

/// Whether the release is the first, which some tests expect less of.
fn is_first_release() -> bool {
    env::var("CASCACHE_RELEASE").expect("run these tests with `cargo xtask compat`") == "e1b1970"
}

/// The two peer programs in both orders, each with the name of the first.
fn both_ways() -> [(&'static str, [PathBuf; 2]); 2] {
    let today = Path::new(env!("CARGO_BIN_EXE_cascache-peer"));
    [("released", [released(), today.into()]), ("today", [today.into(), released()])]
}

/// Plays `scenario` both ways, each time in a namespace of its own.
fn play(site: &Site, name: &str, scenario: Scenario, options: impl Fn(Setup) -> Setup) {
    for (first, programs) in both_ways() {
        let setup = options(ready(site, &format!("{name}, {first} first")));
        println!("{setup:?}");
        let [mut first, mut second] = programs.map(|program| Peer::start(&program, &setup));
        if setup.near_cache && matches!(setup.backend, Backend::LeasedRedis(_)) {
            first.await_lease();
            second.await_lease();
        }
        scenario(&mut first, &mut second);
    }
}

/// A cache whose invalidations need not wait for the first lease length of a new epoch to pass.
fn ready(site: &Site, namespace: &str) -> Setup {
    let setup = site.setup(namespace);
    if let Backend::LeasedRedis(_) = setup.backend {
        Runtime::new().unwrap().block_on(async {
            let leases = setup.redis().await.unwrap().leases().unwrap();
            leases.roster(&Namespace::new(namespace).unwrap()).await.unwrap();
        });
        site.edit_lease_state(namespace, "state", |state| state[24..32].fill(0));
    }
    setup
}
