//! Has a release's programs write to each kind of store, and keeps the bytes as fixtures for
//! `tests/stored`. `cargo xtask compat --record` runs it.

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use cascache::BoxError;
use cascache_compat::{
    Database, Peer, Service, Site,
    peer::{Backend, Setup},
    samples,
};
use tokio::runtime::Runtime;

const BACKENDS: [Backend; 4] =
    [Backend::Redis, Backend::SplitRedis, Backend::Postgres, Backend::Sqlite];

fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [folder, peer, services @ ..] = &arguments[..] else {
        return Err("pass the folder for the fixtures, a peer program and any service".into());
    };
    fs::create_dir_all(folder)?;
    let runtime = Runtime::new()?;
    for backend in BACKENDS {
        let site = Site::start(backend);
        store_entries(peer, &site);
        fs::write(folder.join(site.fixture_name()), runtime.block_on(site.dump()))?;
    }
    if let Some(service) = services.first() {
        record_service(&runtime, service, folder)?;
    }
    runtime.block_on(record_leases(peer, folder))
}

/// Typed and derived entries in each store, and the migration for each database.
fn record_service(runtime: &Runtime, program: &Path, folder: &Path) -> Result<(), BoxError> {
    for backend in BACKENDS {
        let site = Site::start(backend);
        let mut service = Service::start(program, &site.service());
        samples::store_typed_and_derived(&mut service);
        service.close();
        let name = format!("service-{}", site.fixture_name());
        fs::write(folder.join(name), runtime.block_on(site.dump()))?;
    }
    for backend in [Backend::Postgres, Backend::Sqlite] {
        let database = Database::start(backend);
        let migration = Service::start(program, &database.service()).migration();
        fs::write(folder.join(database.fixture_name()), migration)?;
    }
    Ok(())
}

/// One frame of each kind.
fn store_entries(program: &Path, site: &Site) {
    let mut peer = Peer::start(program, &Setup { batch_entries: true, ..site.setup("user") });
    peer.load("single", Some("one"));
    peer.load_tagged("tagged", &["org:7", "plan:é"], Some("two"));
    peer.load("absent", None);
    peer.load_many(&[("a", Some("three")), ("b", Some("four")), ("c", None)]);
    peer.snapshot("reserved");
    peer.close();
}

/// The lease state of one near cache and one writer, at three moments.
async fn record_leases(program: &Path, folder: &Path) -> Result<(), BoxError> {
    let site = Site::start(Backend::LeasedRedis(Duration::from_secs(1)));
    let mut holder = Peer::start(program, &Setup { near_cache: true, ..site.setup("user") });
    let mut writer = Peer::start(program, &site.setup("user"));

    holder.await_lease();
    fs::write(folder.join("leases-joined.json"), site.dump().await)?;
    writer.invalidate_many(&["a", "é"]);
    writer.invalidate_tag("org:7");
    fs::write(folder.join("leases-invalidated.json"), site.dump().await)?;
    writer.clear();
    fs::write(folder.join("leases-cleared.json"), site.dump().await)?;

    match writer.counts().lapsed_lease_waits {
        0 => Ok(()),
        _ => Err("the near cache fell behind its lease: record again on a quieter machine".into()),
    }
}
