//! Has a release's peer write to each kind of store, and keeps the bytes as fixtures for
//! `tests/stored`. `cargo xtask compat --record` runs it.

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use cascache::BoxError;
use cascache_compat::{
    Peer, Site,
    peer::{Backend, Setup},
};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<_> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [program, folder] = &arguments[..] else {
        return Err("pass a peer program, and the folder for its fixtures".into());
    };
    fs::create_dir_all(folder)?;
    for backend in [Backend::Redis, Backend::SplitRedis, Backend::Postgres, Backend::Sqlite] {
        let site = Site::start(backend);
        store_entries(program, &site);
        fs::write(folder.join(site.fixture_name()), site.dump().await)?;
    }
    record_leases(program, folder).await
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
