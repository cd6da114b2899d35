//! Each side leaves the watches that the other has set up as they are. Today's code accepts the
//! release's. The release does not know today's triggers, and installs its own beside them.

use cascache_compat::{Database, Service, peer::Backend, samples, service::Write};

use crate::{both_ways, released, today};

fn play(backend: Backend, set_up: fn(&Database, &mut Service)) {
    for [first, second] in both_ways() {
        println!("the watches are those of {first:?}");
        let database = Database::start(backend);
        let start = |program| Service::start(program, &database.service());
        set_up(&database, &mut start(&first));
        let before = database.objects();
        assert!(before.iter().any(|object| object.starts_with("trigger")));

        let mut other = start(&second);
        assert_eq!(other.verify().len(), if second == released() { 2 } else { 0 });
        other.install();
        assert_eq!(other.verify(), [""; 0]);
        let after = database.objects();
        assert_eq!(Vec::from_iter(before.difference(&after)), [""; 0], "these were written again");
        if second == today() {
            let added = after.difference(&before).filter(|it| it.starts_with("trigger"));
            assert_eq!(Vec::from_iter(added), [""; 0], "these were added");
        }
        let mut owner = start(&first);
        assert_eq!(owner.verify(), [""; 0]);
        owner.install();
        assert_eq!(database.objects(), after, "the two sides undo each other");

        start(&today()).uninstall();
        assert_eq!([owner.verify().len(), other.verify().len()], [2, 2]);
        database.query("DELETE FROM cascache_log");
        for (write, _) in samples::writes() {
            if let Write::Sql(sql) = write {
                database.query(&sql);
            }
        }
        let left = "SELECT name FROM cascache_watches UNION ALL SELECT name FROM cascache_log";
        assert_eq!(database.query(left), [""; 0], "a rule outlived today's uninstall");
    }
}

fn install(_: &Database, service: &mut Service) {
    service.install();
}

fn migrate(database: &Database, service: &mut Service) {
    database.query(&service.migration());
}

#[test]
fn installed_on_postgres() {
    play(Backend::Postgres, install);
}

#[test]
fn installed_on_sqlite() {
    play(Backend::Sqlite, install);
}

#[test]
fn migrated_on_postgres() {
    play(Backend::Postgres, migrate);
}

#[test]
fn migrated_on_sqlite() {
    play(Backend::Sqlite, migrate);
}
