//! Writers that wait for near caches of both sides at once.
//!
//! The first release acknowledges on the namespace's channel and listens only there. Later code
//! acknowledges on a channel of the writer's own, if the writer listens to one.

use std::{
    io::{Read, Write},
    net::{Ipv4Addr, TcpStream},
    path::Path,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use cascache::{
    Store,
    core::{Namespace, lease::Signal},
};
use cascache_compat::{Peer, Site, peer::Setup, until};
use cascache_servers::{Flow, Proxy, Reply};
use tokio::runtime::Runtime;

use crate::{LEASED, both_ways, is_first_release, ready};

const CHANNEL: &str = "cas:4:user~0";
const PATIENCE: Duration = Duration::from_secs(60);

/// A near cache with a lease, and a copy of "a".
fn holder(program: &Path, setup: &Setup) -> Peer {
    let mut holder = Peer::start(program, &Setup { near_cache: true, ..setup.clone() });
    holder.await_lease();
    holder.load("a", Some("old"));
    holder
}

fn await_subscribers(site: &Site, count: i64) {
    until("everyone has subscribed", || {
        let reply = site.redis().command(&["PUBSUB", "NUMSUB", CHANNEL]);
        matches!(reply, Reply::Array(reply) if reply[1] == Reply::Integer(count))
    });
}

#[test]
fn no_writer_returns_before_the_slow_near_cache_of_either_side_has_dropped_its_copy() {
    for (writer_side, [writer, _]) in both_ways() {
        for (slow_side, [slow, quick]) in both_ways() {
            println!("the writer is {writer_side}, and the slow near cache {slow_side}");
            let site = Site::start(LEASED);
            let (setup, proxy) = (ready(&site, "user"), Proxy::start(site.redis().port()));
            let mut slow = holder(&slow, &Setup { url: proxy.url(), ..setup.clone() });
            let (mut quick, mut writer) = (holder(&quick, &setup), holder(&writer, &setup));
            await_subscribers(&site, 3);
            writer.invalidate("earlier");

            proxy.set(Flow::Stalled);
            thread::scope(|scope| {
                let invalidation = scope.spawn(|| writer.invalidate("a"));
                until("the quick near cache drops its copy", || quick.get("a").is_none());
                site.redis().take_command_counts();
                let mut scripts = 0;
                until("the writer has polled a few times", || {
                    scripts += site.redis().take_command_counts().get("evalsha").unwrap_or(&0);
                    scripts >= 8 || invalidation.is_finished()
                });
                assert!(!invalidation.is_finished());
                assert_eq!(slow.get("a").as_deref(), Some("old"));
                proxy.set(Flow::Open);
            });
            assert_eq!(slow.get("a"), None);
            assert_eq!(writer.counts().lapsed_lease_waits, 0);
        }
    }
}

#[test]
fn an_acknowledgement_is_pushed_to_everyone_only_if_the_first_release_takes_part() {
    let (runtime, user) = (Runtime::new().unwrap(), Namespace::new("user").unwrap());
    for (writer_side, [writer, _]) in both_ways() {
        for (holder_side, [near, _]) in both_ways() {
            let site = Site::start(LEASED);
            let setup = ready(&site, "user");
            let leases = runtime.block_on(setup.redis()).unwrap().leases().unwrap();
            let (sender, signals) = mpsc::channel();
            let listener = Arc::new(move |signal| drop(sender.send(signal)));
            let (watching, namespace) = (Arc::clone(&leases), user.clone());
            let bystander =
                runtime.spawn(async move { watching.watch(&namespace, listener).await });
            let (mut near, mut writer) = (holder(&near, &setup), holder(&writer, &setup));
            await_subscribers(&site, 3);

            writer.invalidate("a");
            assert_eq!(near.get("a"), None);
            until("a renewal has recorded it", || {
                let holders = runtime.block_on(leases.roster(&user)).unwrap().holders;
                holders.iter().any(|holder| holder.applied == 1)
            });
            let end = runtime.block_on(leases.append(&user, "end".into())).unwrap().head;
            let mut overheard = false;
            loop {
                match signals.recv_timeout(PATIENCE).unwrap() {
                    Signal::Appended { at, .. } if at == end => break,
                    signal => overheard |= matches!(signal, Signal::Acknowledged { .. }),
                }
            }
            let sides = [writer_side, holder_side];
            let has_first_release = is_first_release() && sides.contains(&"released");
            assert_eq!(overheard, has_first_release, "writer and holder: {sides:?}");
            bystander.abort();
        }
    }
}

/// Redis counts it as a listener on every channel, so it passes for the writer.
#[test]
fn a_released_writer_finds_by_polling_what_only_a_pattern_subscriber_has_heard() {
    let [(_, [released, today]), _] = both_ways();
    let site = Site::start(LEASED);
    let setup = ready(&site, "user");
    let mut monitor = TcpStream::connect((Ipv4Addr::LOCALHOST, site.redis().port())).unwrap();
    monitor.write_all(b"PSUBSCRIBE cas:*\r\n").unwrap();
    monitor.read_exact(&mut [0]).unwrap();
    let (mut near, mut writer) = (holder(&today, &setup), holder(&released, &setup));
    await_subscribers(&site, 2);

    writer.invalidate("a");
    assert_eq!(near.get("a"), None);
    assert_eq!(writer.counts().lapsed_lease_waits, 0);
}
