//! Watches on SQLite: migrations, removal, and the types that only it has.

use cascache_sql::Watch;

use super::File;
use crate::{
    fixture::Fixture,
    source::{
        Site,
        install::{logged, set},
        migrations::{
            Migration,
            Outcome::{Ends, Hits, Waits},
            run, run_all,
        },
        process::{patient, rename, watch},
        rules::{a_collation_that_ignores_case_is_warned_of_or_refused, manual},
    },
};

const DROP_CLASHES: &str = "DROP TRIGGER <rule>_insert_over; DROP TRIGGER <rule>_update_over;";

const fn hits(sql: &'static str) -> Migration {
    Migration::new(sql, Hits)
}

const MIGRATIONS: &[Migration] = &[
    hits("ALTER TABLE users ADD plan TEXT NOT NULL DEFAULT 'free'"),
    hits("ALTER TABLE users RENAME note TO remark"),
    hits("ALTER TABLE users DROP note"),
    Migration { names: ["users", "title"], ..hits("ALTER TABLE users RENAME name TO title") },
    hits("ALTER TABLE users DROP name; ALTER TABLE users ADD name TEXT NOT NULL DEFAULT 'new'")
        .narrowed("DROP TRIGGER <rule>_update;", Waits("is missing")),
    hits("ALTER TABLE users RENAME id TO number"),
    Migration::new(
        "ALTER TABLE users RENAME id TO former; ALTER TABLE users ADD id INT; UPDATE users SET id = former",
        Waits("a key column's name"),
    ),
    hits("CREATE INDEX by_name ON users (name)"),
    Migration::new("CREATE UNIQUE INDEX by_name ON users (name)", Waits("\"by_name\"")),
    hits("DROP INDEX by_name").after("CREATE UNIQUE INDEX by_name ON users (name) WHERE org > 0"),
    hits("ALTER TABLE users RENAME note TO remark")
        .after("CREATE UNIQUE INDEX by_note ON users (note)"),
    Migration {
        first: [DROP_CLASHES; 2],
        ..Migration::new("DROP INDEX by_note; ALTER TABLE users DROP note", Waits("is missing"))
            .after("CREATE UNIQUE INDEX by_note ON users (note)")
    },
    hits("DROP INDEX by_note; ALTER TABLE users DROP note")
        .after("CREATE UNIQUE INDEX by_note ON users (note, id)")
        .narrowed(DROP_CLASHES, Waits("is missing")),
    Migration {
        names: ["people", "name"],
        ..Migration::new("ALTER TABLE users RENAME TO people", Ends("the table \"users\""))
    },
    // A rebuild is also how a column is retyped, or a primary key dropped.
    Migration::new(
        "CREATE TABLE copy (id TEXT, org INT, name TEXT); \
         INSERT INTO copy SELECT id, org, upper(name) FROM users; \
         DROP TABLE users; ALTER TABLE copy RENAME TO users",
        Waits("is missing"),
    ),
    Migration::new(
        "DROP TABLE users; CREATE TABLE users (org INT, name TEXT)",
        Ends("column \"id\""),
    ),
    hits("DELETE FROM users"),
    hits(
        "DELETE FROM users; DELETE FROM cascache_cursors; DELETE FROM cascache_log; \
         DELETE FROM cascache_pruning; DELETE FROM cascache_watches; DELETE FROM sqlite_sequence",
    ),
    Migration::new(
        "DELETE FROM cascache_watches; DROP TABLE users; CREATE TABLE users (id INT, org INT, name TEXT)",
        Waits("is missing"),
    ),
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_migration_fails_a_write_or_leaves_a_stale_value() {
    run_all::<File>("BEGIN IMMEDIATE", MIGRATIONS).await;
}

/// The statements that make the schema: tables first, as in a dump.
async fn schema(db: &File) -> Vec<String> {
    let ours = "sql NOT NULL AND name <> 'sqlite_sequence'";
    let query =
        format!("SELECT sql || ';' FROM sqlite_master WHERE {ours} ORDER BY type <> 'table', name");
    File::column(&db.pool(), &query).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dump_is_restored_under_a_running_service() {
    for is_narrowed in [false, true] {
        let db = File::create().await;
        let restore = async |_: &str| {
            let (tables, triggers): (Vec<_>, Vec<_>) =
                schema(&db).await.into_iter().partition(|it| it.starts_with("CREATE TABLE"));
            let names = [
                "users",
                "cascache_log",
                "cascache_watches",
                "cascache_cursors",
                "cascache_pruning",
            ];
            let each = |statement: &str| names.map(|name| statement.replace('?', name)).concat();
            let dump = each("CREATE TEMP TABLE dumped_? AS SELECT * FROM ?;");
            let script = [
                format!("BEGIN IMMEDIATE; {dump} UPDATE dumped_users SET name = 'dumped'; COMMIT;"),
                format!("BEGIN IMMEDIATE; {} {}", each("DROP TABLE ?;"), tables.concat()),
                format!(
                    "{} {} COMMIT",
                    each("INSERT INTO ? SELECT * FROM dumped_?;"),
                    triggers.concat()
                ),
            ];
            db.run(&script.concat()).await;
        };
        run(&db, &hits("a restore"), is_narrowed, restore).await;
    }
}

#[tokio::test]
async fn removing_everything_leaves_the_schema_as_it_was() {
    for by_hand in [false, true] {
        let db = File::create().await;
        db.open().await;
        let neighbour = patient(&db).table_prefix("cascache_b").open().await.unwrap();
        neighbour.install(&watch()).await.unwrap();
        let before = schema(&db).await;
        db.run(File::FIRST_SHAPE).await;
        let source = patient(&db).open().await.unwrap();
        source.install(&watch().only_columns(["name"])).await.unwrap();
        if by_hand {
            let print = manual("SQLite: print what removes everything");
            db.run(&File::column(&db.pool(), &print).await.concat()).await;
        } else {
            source.remove_everything().await.unwrap();
            source.remove_everything().await.unwrap();
        }
        assert_eq!(schema(&db).await, before);
    }
}

#[tokio::test]
async fn a_migration_removes_the_rules_of_one_table() {
    let db = File::create().await;
    db.run(&format!("CREATE TABLE orgs (id INT); {}", File::FIRST_SHAPE)).await;
    let source = patient(&db).open().await.unwrap();
    source.install(&watch().only_columns(["name"])).await.unwrap();
    source.install(&Watch::table("orgs").clear("n")).await.unwrap();
    let print = manual("SQLite: print what removes the rules of one table");
    db.run(&File::column(&db.pool(), &print).await.concat()).await;
    let rules = source.rules().await.unwrap();
    assert_eq!(rules.iter().map(|it| it.table()).collect::<Vec<_>>(), ["orgs"]);
    db.run(&format!("ALTER TABLE users DROP org; {}", rename("new"))).await;

    let error = patient(&db).schema("ours").open().await.unwrap_err();
    assert!(error.message().contains("schema"), "{error}");
}

#[tokio::test]
async fn blobs_and_booleans_are_spelled_as_typed_keys_are() {
    let db = File::create().await;
    db.run("CREATE TABLE things (a TEXT, b UUID, c BLOB, done BOOLEAN)").await;
    let source = patient(&db).open().await.unwrap();
    let columns = ["a", "b", "c", "done"].into_iter();
    let watch =
        columns.fold(Watch::table("things"), |watch, it| watch.key(it, format!("{{{it}}}")));
    source.install(&watch).await.unwrap();
    let (digits, uuid) =
        ("a0eebc999c0b4ef8bb6d6bb9bd380a11", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11");
    let write = format!("INSERT INTO things VALUES (x'{digits}', x'{digits}', x'{digits}', true)");
    let [a, b, c] = ["a", "b", "c"].map(|cache| format!("{cache} key {uuid}"));
    let bytes = format!("c key {digits}");
    assert_eq!(logged(&db, &write).await, set([&a, &b, &c, &bytes, "done key true"]));
    let write = format!("INSERT INTO things VALUES (NULL, '{uuid}', x'00ff', false)");
    assert_eq!(logged(&db, &write).await, set([&b, "c key 00ff", "done key false"]));

    source.install(&Watch::table("things").key("n", "{c}:".repeat(4))).await.unwrap();
    let error =
        source.install(&Watch::table("things").key("n", "{c}:".repeat(5))).await.unwrap_err();
    assert!(error.message().contains("blobs"), "{error}");
}

#[tokio::test]
async fn a_replaced_row_is_logged_once_even_if_the_update_does_not_count() {
    let db = File::create().await;
    db.run(
        "CREATE TABLE seats (room INT, seat INT, guest TEXT, PRIMARY KEY (room, seat)) WITHOUT ROWID; \
         INSERT INTO seats VALUES (1, 1, 'a'), (1, 2, 'b')",
    )
    .await;
    let source = patient(&db).open().await.unwrap();
    let rooms = |cache| Watch::table("seats").key(cache, "{room}");
    source.install(&rooms("any")).await.unwrap();
    source.install(&rooms("guests").only_columns(["guest"])).await.unwrap();
    assert_eq!(logged(&db, "UPDATE seats SET seat = 3 WHERE seat = 2").await, set(["any key 1"]));
    let both = set(["any key 1", "guests key 1"]);
    assert_eq!(logged(&db, "UPDATE OR REPLACE seats SET seat = 1 WHERE seat = 3").await, both);
    assert_eq!(db.count("cascache_log").await, 2);
}

#[tokio::test]
async fn a_collation_that_ignores_case_is_noticed() {
    let db = File::create().await;
    db.run("CREATE TABLE emails (address TEXT COLLATE NOCASE)").await;
    a_collation_that_ignores_case_is_warned_of_or_refused(&db).await;
}
