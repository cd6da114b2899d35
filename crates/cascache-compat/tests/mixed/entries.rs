//! Each side reads and invalidates what the other stored, on every kind of store.

use cascache_compat::{
    Peer, Site,
    peer::{Backend, Setup},
};

use crate::{LEASED, Scenario, play};

const SCENARIOS: [(&str, Scenario); 8] = [
    ("keys", keys),
    ("odd keys", odd_keys),
    ("absences", absences),
    ("tags", tags),
    ("batches", batches),
    ("clear", clear),
    ("fills in flight", fills_in_flight),
    ("put", put),
];

fn keys(filler: &mut Peer, other: &mut Peer) {
    filler.load("a", Some("old"));
    filler.load("b", Some("kept"));
    assert_eq!(other.get("a").unwrap(), "old");

    other.invalidate("a");
    assert_eq!(filler.get("a"), None);
    assert_eq!(filler.get("b").unwrap(), "kept");
    other.load("a", Some("new"));
    assert_eq!(filler.get("a").unwrap(), "new");
}

fn odd_keys(filler: &mut Peer, other: &mut Peer) {
    for key in ["a:b\\c", "{slot} *?[", "é\0\r\n", "#@^!~", &"k".repeat(32_768)] {
        filler.load(key, Some(key));
        assert_eq!(other.get(key).unwrap(), key);
        other.invalidate(key);
        assert_eq!(filler.get(key), None);
    }
}

fn absences(filler: &mut Peer, other: &mut Peer) {
    filler.load("a", None);
    assert_eq!(other.load("a", Some("inserted")), None);
    other.invalidate("a");
    assert_eq!(filler.load("a", Some("inserted")).unwrap(), "inserted");
}

fn tags(filler: &mut Peer, other: &mut Peer) {
    filler.load_tagged("a", &["org:7", "plan:é"], Some("old"));
    filler.load_tagged("b", &["org:7"], Some("kept"));
    filler.load_tagged("c", &["plan:é"], None);
    assert_eq!(other.load_tagged("a", &["plan:é"], Some("unused")).unwrap(), "old");

    other.invalidate_tag("plan:é");
    assert_eq!(filler.get("a"), None);
    assert_eq!(filler.get("b").unwrap(), "kept");
    assert_eq!(filler.load("c", Some("inserted")).unwrap(), "inserted");
}

fn batches(filler: &mut Peer, other: &mut Peer) {
    filler.load_many(&[("a", Some("old a")), ("b", Some("old b")), ("c", None)]);
    let changed = [("a", Some("new a")), ("b", Some("new b")), ("c", Some("new c"))];
    assert_eq!(other.get_many(&["c", "b", "a"]), ["old a", "old b"]);
    assert_eq!(other.load_many(&changed), ["old a", "old b"]);

    other.invalidate_many(&["b", "c"]);
    assert_eq!(filler.load_many(&changed)[1..], ["new b", "new c"]);
}

fn clear(filler: &mut Peer, other: &mut Peer) {
    filler.load("a", Some("old"));
    filler.load_tagged("b", &["org:7"], Some("old"));
    filler.load("c", None);
    filler.load_many(&[("d", Some("old")), ("e", Some("old"))]);
    filler.snapshot("f");
    assert_eq!(other.get_many(&["a", "b"]), ["old", "old"]);

    other.clear();
    assert_eq!(filler.get_many(&["a", "b"]), [""; 0]);
    assert_eq!(filler.load("c", Some("inserted")).unwrap(), "inserted");
    assert_eq!(filler.get_many(&["d", "e"]), [""; 0]);
    assert!(!filler.fill("f", "old"));
}

fn fills_in_flight(filler: &mut Peer, other: &mut Peer) {
    filler.snapshot("a");
    other.invalidate("a");
    assert!(!filler.fill("a", "old"), "the fill lost the race");

    filler.snapshot("a");
    other.snapshot("a");
    assert!(filler.fill("a", "new"), "a snapshot joins the fence that it finds");
    assert!(other.fill("a", "new"));
}

fn put(filler: &mut Peer, other: &mut Peer) {
    filler.load("a", Some("old"));
    filler.snapshot("a");
    assert!(other.put("a", "new"));
    assert!(!filler.fill("a", "old"));
    assert_eq!(filler.get("a").unwrap(), "new");
}

fn play_all(backend: Backend) {
    let site = Site::start(backend);
    for (name, scenario) in SCENARIOS {
        play(&site, name, scenario, |setup| setup);
        play(&site, &format!("near {name}"), scenario, |setup| Setup { near_cache: true, ..setup });
        let batched = |setup| Setup { batch_entries: true, ..setup };
        play(&site, &format!("batched {name}"), scenario, batched);
    }
}

#[test]
fn on_redis() {
    play_all(Backend::Redis);
}

#[test]
fn on_a_split_redis() {
    play_all(Backend::SplitRedis);
}

#[test]
fn on_a_leased_redis() {
    play_all(LEASED);
}

#[test]
fn on_postgres() {
    play_all(Backend::Postgres);
}

#[test]
fn on_sqlite() {
    play_all(Backend::Sqlite);
}
