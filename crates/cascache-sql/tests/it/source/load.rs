//! Readers beside writers, each read judged from the moment that a commit is visible.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use cascache::{Cache, Error};
use futures_util::future::join_all;

use super::{Site, process::Process};

const COMMITS: u32 = 15;

/// Each process writes one user of the organisation 7, and reads all of them in every way.
pub(crate) async fn nothing_is_stale<S: Site>(processes: &[Process<S>]) {
    let ids = ["11", "12"];
    let reset =
        "DELETE FROM users WHERE id > 10; INSERT INTO users VALUES (11, 7, '0'), (12, 7, '0')";
    processes[0].source.commit_strict(processes[0].begin(reset).await).await.unwrap();
    let done = AtomicBool::new(false);
    let write = async |(writer, id): (&Process<S>, &str)| {
        for version in 1..=COMMITS {
            let update = format!("UPDATE users SET name = '{version}' WHERE id = {id}");
            writer.source.commit_strict(writer.begin(&update).await).await.unwrap();
            writer.fill(id).await;
        }
    };
    let writers = async {
        join_all(processes.iter().cycle().zip(ids).map(write)).await;
        done.store(true, Relaxed);
    };
    let read = async |(reader, id): (&Process<S>, &str)| {
        let pages = Cache::builder("page").derives_from(&reader.users).in_memory(10).unwrap();
        while !done.load(Relaxed) {
            for way in 0..4 {
                let visible = version(reader.row(id).await.unwrap());
                let served = version(read(reader, &pages, id, way).await.unwrap());
                assert!(served >= visible, "way {way} served {served} once {visible} was visible");
            }
        }
    };
    let readers = processes.iter().flat_map(|process| ids.map(|id| read((process, id))));
    tokio::join!(writers, join_all(readers));
    assert!(processes.iter().all(|process| process.events.count("hit") > 0));
}

async fn read<S: Site>(
    reader: &Process<S>,
    pages: &Cache<String>,
    id: &str,
    way: u8,
) -> Result<Option<String>, Error> {
    let (users, row) = (&reader.users, || reader.row(id));
    match way {
        0 => users.get_or_load_optional(id, row).await,
        1 => users.entry(&format!("list/{id}")).tags(["org:7"]).get_or_load_optional(row).await,
        2 => pages.get_or_load_optional(id, || users.get_or_load_optional(id, row)).await,
        _ => {
            let load = |ids: Vec<String>| async move {
                let mut rows = Vec::new();
                for id in ids {
                    rows.extend(reader.row(&id).await?.map(|name| (id, name)));
                }
                Ok::<_, Infallible>(rows)
            };
            Ok(users.get_many_or_load(&[id, "404"], load).await?.remove(id))
        }
    }
}

fn version(name: Option<String>) -> u32 {
    name.unwrap().parse().unwrap()
}
