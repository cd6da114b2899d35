//! Each side reads and invalidates the other's derived entries, and those with typed keys.

use cascache_compat::{Service, Site, peer::Backend, samples};

use crate::both_ways;

fn play(backend: Backend) {
    for [filler, reader] in both_ways() {
        for near_cache in [false, true] {
            println!("the filler is {filler:?}, and near_cache is {near_cache}");
            let site = Site::start(backend);
            let mut setup = site.service();
            setup.store.near_cache = near_cache;
            let [mut filler, mut reader] = [&filler, &reader].map(|it| Service::start(it, &setup));
            samples::store_typed_and_derived(&mut filler);
            samples::check_typed_and_derived(&mut reader, |_, entry| filler.invalidate(entry));
        }
    }
}

#[test]
fn on_redis() {
    play(Backend::Redis);
}

#[test]
fn on_a_split_redis() {
    play(Backend::SplitRedis);
}

#[test]
fn on_postgres() {
    play(Backend::Postgres);
}

#[test]
fn on_sqlite() {
    play(Backend::Sqlite);
}
