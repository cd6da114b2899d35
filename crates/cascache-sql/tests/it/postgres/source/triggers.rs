//! The ways to change a table.

use cascache::event::Gap;
use cascache_sql::Watch;

use super::super::Schema;
use crate::{
    fixture::Fixture,
    source::{
        Site,
        install::{logged, set},
        process::{Process, patient, rename, some, watch},
    },
};

const PARTITIONED: &str = "CREATE TABLE parts (id INT, note TEXT) PARTITION BY LIST (id); \
    CREATE TABLE part_1 (note TEXT, id INT); \
    ALTER TABLE parts ATTACH PARTITION part_1 FOR VALUES IN (1); \
    CREATE TABLE part_2 PARTITION OF parts FOR VALUES IN (2)";

#[tokio::test]
async fn every_kind_of_write_is_logged() {
    let db = Schema::create().await;
    db.run(&format!(
        "{PARTITIONED}; CREATE DOMAIN token AS UUID; \
         CREATE TABLE tokens (id token, owner BIGINT REFERENCES users ON DELETE CASCADE); \
         INSERT INTO tokens VALUES ('A0EEBC999C0B4EF8BB6D6BB9BD380A11', 2)"
    ))
    .await;
    let source = patient(&db).open().await.unwrap();
    for table in ["users", "parts", "tokens"] {
        source.install(&Watch::table(table).schema("public").key("n", "{id}")).await.unwrap();
    }
    let is_14 = "pg_settings WHERE name = 'server_version_num' AND setting::int < 150000";
    let merge = match db.count(is_14).await {
        0 => {
            "MERGE INTO users USING (SELECT 5 AS id) AS it ON users.id = it.id \
             WHEN NOT MATCHED THEN INSERT VALUES (it.id)"
        }
        _ => "INSERT INTO users VALUES (5)",
    };
    let cases = [
        ("INSERT INTO part_1 (id) VALUES (1)", set(["n key 1"])),
        ("UPDATE parts SET id = 2", set(["n key 1", "n key 2"])),
        ("TRUNCATE part_2", set(["n clear "])),
        (
            "CREATE TABLE part_3 PARTITION OF parts FOR VALUES IN (3); \
             SET session_replication_role = replica; INSERT INTO part_3 VALUES (3)",
            set(["n key 3"]),
        ),
        ("INSERT INTO users VALUES (1) ON CONFLICT (id) DO UPDATE SET org = 9", set(["n key 1"])),
        (merge, set(["n key 5"])),
        (
            "DELETE FROM users WHERE id = 2",
            set(["n key 2", "n key a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"]),
        ),
        ("SET session_replication_role = replica; TRUNCATE tokens", set(["n clear "])),
        (
            "ALTER TABLE users RENAME id TO number; DELETE FROM users WHERE number = 5",
            set(["n key 5"]),
        ),
    ];
    for (write, expected) in cases {
        assert_eq!(logged(&db, write).await, expected, "{write}");
    }

    let mut connection = db.run("DELETE FROM cascache_log").await;
    let mut copy = connection.copy_in_raw("COPY parts (id) FROM STDIN").await.unwrap();
    copy.send(&b"1\n"[..]).await.unwrap();
    copy.finish().await.unwrap();
    assert_eq!(db.count("cascache_log WHERE name = '1'").await, 1);
}

#[tokio::test]
async fn a_change_that_fires_no_trigger_clears_the_cache() {
    let db = Schema::create().await;
    db.run(PARTITIONED).await;
    let process = Process::local(&db).await;
    let parts = Watch::table("parts").key("user", "{id}");
    process.source.install(&parts).await.unwrap();
    let triggers = "SELECT tgname::text FROM pg_trigger WHERE tgrelid = 'users'::regclass";
    let names = Schema::column(&process.pool, triggers).await;
    let each =
        |verb| names.iter().map(|it| format!("ALTER TABLE users {verb} TRIGGER {it};")).collect();
    let unseen: [String; 3] = [each("DISABLE"), rename("unseen") + ";", each("ENABLE ALWAYS")];
    let changes = [
        "ALTER TABLE users ALTER name TYPE TEXT USING upper(name)",
        "ALTER TABLE users ADD plan TEXT DEFAULT 'free'",
        "ALTER TABLE parts DETACH PARTITION part_1",
        "CREATE TABLE part_3 PARTITION OF parts FOR VALUES IN (3)",
        "TRUNCATE part_3",
        &unseen.concat(),
    ];
    for change in changes {
        process.source.sync().await.unwrap();
        process.fill("2").await;
        db.run(change).await;
        process.source.sync().await.unwrap();
        assert_eq!(process.cached("2").await, None, "{change}");
    }
    assert_eq!(process.events.last_gap(), Some(Gap::Altered));
    // A partition that came later fails no start-up.
    process.source.verify(&parts).await.unwrap();

    process.fill("2").await;
    db.run("VACUUM ANALYZE users").await;
    process.source.sync().await.unwrap();
    assert_eq!(process.cached("2").await, some("OTHER"));
}

#[tokio::test]
async fn a_trigger_that_is_not_enabled_always_is_reported() {
    let db = Schema::create().await;
    let process = Process::local(&db).await;
    db.run("ALTER TABLE users ENABLE TRIGGER ALL").await;
    let error = process.source.verify(&watch()).await.unwrap_err();
    assert!(error.to_string().contains("is not enabled ALWAYS"), "{error}");
    process.source.sync().await.unwrap_err();
    process.source.install(&watch()).await.unwrap();
    process.source.sync().await.unwrap();
}

#[tokio::test]
async fn a_writer_needs_no_right_on_the_log_and_its_settings_change_no_key() {
    let db = Schema::create().await;
    let role = &db.name;
    db.run(&format!("CREATE ROLE {role}; GRANT ALL ON users TO {role}")).await;
    let source = patient(&db).open().await.unwrap();
    source.install(&Watch::table("users").key("n", "{org}:{name}")).await.unwrap();
    let write = format!(
        "SET ROLE {role}; SET search_path = pg_temp; SET standard_conforming_strings = off; \
         CREATE TEMP TABLE cascache_log (); UPDATE public.users SET name = 'a:b' WHERE id = 1; \
         SELECT public.cascache_invalidate('n', 'clear')"
    );
    let expected = set(["n key 7:old", "n key 7:a:b", r"n key 7:a\:b", "n clear "]);
    assert_eq!(logged(&db, &write).await, expected);
}

#[tokio::test]
async fn tables_that_triggers_cannot_cover_are_refused() {
    let db = Schema::create().await;
    db.run("CREATE UNLOGGED TABLE scratch (id INT); CREATE TABLE admins () INHERITS (users)").await;
    let source = patient(&db).open().await.unwrap();
    for (table, cure) in [("scratch", "make it LOGGED"), ("users", "use partitions")] {
        let error = source.install(&Watch::table(table).clear("n")).await.unwrap_err();
        assert!(error.to_string().contains(cure), "{error}");
    }
}

#[tokio::test]
async fn install_gives_up_on_a_table_that_stays_locked() {
    let db = Schema::create().await;
    patient(&db).open().await.unwrap();
    let source = patient(&db).timeout(std::time::Duration::from_secs(8)).open().await.unwrap();
    let _writer = db.run(&format!("BEGIN; {}", rename("new"))).await;
    let error = source.install(&watch()).await.unwrap_err().to_string();
    assert!(error.contains("lock timeout") && error.contains("no long transaction"), "{error}");
    assert_eq!(db.count("cascache_watches").await, 0);
}

#[tokio::test]
async fn a_key_column_that_gave_its_name_to_another_is_found_and_mended() {
    let db = Schema::create().await;
    let source = patient(&db).open().await.unwrap();
    let by_name = Watch::table("users").expression("low", "lower({name})").key("n", "{low}");
    source.install(&by_name).await.unwrap();
    db.run("ALTER TABLE users RENAME name TO former; ALTER TABLE users ADD name TEXT").await;
    let error = source.verify(&by_name).await.unwrap_err();
    assert!(error.message().contains("a key column's name"), "{error}");

    source.install(&by_name).await.unwrap();
    source.verify(&by_name).await.unwrap();
    let logged = logged(&db, "UPDATE users SET name = 'Ada' WHERE id = 1").await;
    assert_eq!(logged, set(["n key ada"]));
}
