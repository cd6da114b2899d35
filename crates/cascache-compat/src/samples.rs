//! The entries that tests have a service cache, and the writes that end them.

use std::fmt;

use crate::{
    Service,
    service::{
        Entry,
        TypedKey::{self, Integer, Nested, Pair, Text, Unit, Uuid},
        Write,
    },
};

impl Entry {
    /// An entry with no tags or inputs, and a value that no other key has.
    pub fn new(cache: &str, key: TypedKey) -> Self {
        let value = Some(format!("{cache} {key:?}"));
        Self { cache: cache.into(), key, tags: Vec::new(), inputs: Vec::new(), value }
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.cache, self.key)
    }
}

/// The entries that a row of `users` feeds: a user, a page derived from it, a list, and three more.
pub fn entries_of(id: i64) -> [Entry; 6] {
    let (user, org) = (Entry::new("user", Integer(id)), format!("é:{id}"));
    [
        user.clone(),
        Entry { inputs: vec![user], ..Entry::new("page", Integer(id)) },
        Entry { tags: vec![format!("org:{org}")], ..Entry::new("list", Integer(id)) },
        Entry::new("member", Pair((org, id))),
        Entry::new("login", Text(format!("ada{id}"))),
        Entry::new("profile", Integer(id)),
    ]
}

/// The entries of five users and of the settings.
pub fn all_entries() -> Vec<Entry> {
    (1..=5).flat_map(entries_of).chain([Entry::new("setting", Unit)]).collect()
}

/// A write of each kind, with the entries that it ends. None ends the user 5.
pub fn writes() -> Vec<(Write, Vec<Entry>)> {
    let sql = |sql: &str| Write::Sql(sql.into());
    let of_cache = |name| all_entries().into_iter().filter(|it| it.cache == name).collect();
    let [user, page, list, ..] = entries_of(4);
    vec![
        (sql("UPDATE users SET plan = 'pro' WHERE id = 1"), entries_of(1).into()),
        (sql("DELETE FROM users WHERE id = 2"), entries_of(2).into()),
        (sql("INSERT INTO users VALUES (3, 'é:3', 'Ada3', 'free')"), entries_of(3).into()),
        (sql("UPDATE settings SET theme = 'dark'"), of_cache("setting")),
        (Write::Key { cache: "user".into(), key: "4".into() }, vec![user, page]),
        (Write::Tag { cache: "list".into(), tag: "org:é:4".into() }, vec![list]),
        (Write::Clear { cache: "login".into() }, of_cache("login")),
    ]
}

/// A key of each type.
fn typed() -> Vec<Entry> {
    let pair = (String::from(r"a:é\"), -7);
    let uuid = Uuid(0x0123_abcd_00ef_4000_8000_0000_0000_feed);
    let keys = [Integer(i64::MIN), uuid, Unit, Pair(pair.clone()), Nested((pair, ":".into()))];
    keys.map(|key| Entry::new("member", key)).into()
}

/// A page built from a user, one built from that page and a tagged list, and an absent one.
fn derived() -> [Entry; 3] {
    let [user, page, list, ..] = entries_of(1);
    let outer = Entry { inputs: vec![page.clone(), list], ..Entry::new("page", Integer(2)) };
    [page, outer, Entry { inputs: vec![user], value: None, ..Entry::new("page", Integer(3)) }]
}

/// Has `service` cache entries with typed keys, and derived ones.
pub fn store_typed_and_derived(service: &mut Service) {
    service.fill(&typed());
    service.fill(&derived());
}

/// Checks that `reader` serves what [`store_typed_and_derived`] stored, and that each entry ends
/// with its key or its input. `invalidate` invalidates an entry, in the reader or elsewhere.
pub fn check_typed_and_derived(
    reader: &mut Service,
    mut invalidate: impl FnMut(&mut Service, &Entry),
) {
    let ([page, outer, absent], [user, _, list, ..]) = (derived(), entries_of(1));
    let inserted = Entry { value: Some("inserted".into()), ..absent };
    let entries = [typed(), vec![page.clone(), outer.clone()]].concat();
    let mut ended = Vec::new();
    reader.assert_ended(&entries, &ended);
    assert_eq!(reader.load(&inserted), None, "the derived absence was lost");

    let keys = typed().into_iter().map(|entry| (entry.clone(), entry));
    for (target, ends) in keys.chain([(list, outer), (user, page)]) {
        invalidate(reader, &target);
        ended.push(ends);
        reader.assert_ended(&entries, &ended);
    }
    assert_eq!(reader.load(&inserted), inserted.value, "the derived absence is stale");
}
