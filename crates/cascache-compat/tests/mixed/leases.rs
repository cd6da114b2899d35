//! One side's writers and the other side's leased near caches.

use cascache_compat::{Peer, Site, peer::Setup};

use crate::{LEASED, both_ways, ready};

/// Plays `story` both ways with a near cache that holds a lease, and a writer that has none.
fn play(story: impl Fn(&Site, Peer, Peer)) {
    for (first, [holder, writer]) in both_ways() {
        println!("the holder is {first}");
        let site = Site::start(LEASED);
        let setup = ready(&site, "user");
        let mut holder = Peer::start(&holder, &Setup { near_cache: true, ..setup.clone() });
        holder.await_lease();
        story(&site, holder, Peer::start(&writer, &setup));
    }
}

#[test]
fn a_writer_ends_exactly_the_copies_that_it_names() {
    const KEYS: [&str; 5] = ["a", "b", "c", "d", "e"];
    play(|site, mut holder, mut writer| {
        holder.load_tagged("d", &["org:7"], Some("d"));
        for key in KEYS {
            holder.load(key, Some(key));
            // From here on only the lease keeps the copy, and only the log can end it.
            site.redis().command(&["DEL", &format!("cas:4:user:{key}")]);
        }
        assert_eq!(holder.get_many(&KEYS), KEYS);
        assert_eq!(holder.counts().near_hits, 6);

        writer.invalidate("a");
        assert_eq!(holder.get_many(&KEYS), ["b", "c", "d", "e"]);
        writer.invalidate_many(&["b", "c"]);
        assert_eq!(holder.get_many(&KEYS), ["d", "e"]);
        writer.invalidate_tag("org:7");
        assert_eq!(holder.get_many(&KEYS), ["e"]);
        writer.clear();
        assert_eq!(holder.get_many(&KEYS), [""; 0]);

        let counts = writer.counts();
        assert_eq!((counts.lease_waits, counts.lapsed_lease_waits), (4, 0));
    });
}

#[test]
fn a_writer_does_not_wait_for_a_holder_that_has_closed() {
    play(|_, holder, mut writer| {
        writer.invalidate("a");
        assert_eq!(writer.counts().lease_waits, 1);
        holder.close();
        writer.invalidate("a");
        assert_eq!(writer.counts().lease_waits, 1);
    });
}
