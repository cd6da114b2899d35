//! Entries that inherit nothing cost no more commands than in the release.

use std::{collections::BTreeMap, path::Path};

use cascache_compat::{Peer, Site, peer::Backend};

use crate::{both_ways, is_first_release};

type Step = (&'static str, fn(&mut Peer));

const STEPS: [Step; 9] = [
    ("a miss", |peer| _ = peer.load("a", Some("a"))),
    ("a hit", |peer| _ = peer.load("a", None)),
    ("a tagged miss", |peer| _ = peer.load_tagged("b", &["org"], Some("b"))),
    ("a tagged hit", |peer| _ = peer.load_tagged("b", &["org"], None)),
    ("a batch miss", |peer| _ = peer.load_many(&[("c", Some("c")), ("d", None)])),
    ("a batch hit", |peer| _ = peer.get_many(&["a", "b", "c", "d"])),
    ("an absence", |peer| _ = peer.load("e", None)),
    ("invalidate_tag", |peer| peer.invalidate_tag("org")),
    ("invalidate_many", |peer| peer.invalidate_many(&["a", "b", "c", "d", "e"])),
];

/// What Redis runs for each step, within scripts too.
fn costs(program: &Path) -> Vec<BTreeMap<String, u64>> {
    let site = Site::start(Backend::Redis);
    let mut peer = Peer::start(program, &site.setup("user"));
    let mut cost = |(_, step): Step| {
        step(&mut peer);
        site.redis().take_command_counts()
    };
    // The first pass opens the connections and teaches the server the scripts.
    _ = STEPS.map(&mut cost);
    STEPS.map(cost).into()
}

/// The first release's commands whose work one `MGET` does, of an entry and the tags that its call
/// names.
fn merged(step: &str) -> &[&str] {
    match step {
        "a tagged miss" if is_first_release() => &["get"],
        "a tagged hit" if is_first_release() => &["get", "getrange"],
        _ => &[],
    }
}

#[test]
fn a_plain_entry_costs_no_more_commands_than_it_did() {
    let [(_, programs), _] = both_ways();
    let [released, today] = programs.map(|program| costs(&program));
    for (((name, _), mut expected), today) in STEPS.iter().zip(released).zip(today) {
        assert!(!expected.is_empty());
        for &command in merged(name) {
            assert_eq!(expected.remove(command), Some(1), "{name}");
            expected.insert("mget".to_owned(), 1);
        }
        assert_eq!(today, expected, "{name}");
    }
}
