//! Ordinary migrations of a watched table.

use std::sync::Arc;

use super::super::{STUCK, Schema};
use crate::{
    caches::until,
    fixture::Fixture,
    source::{
        Site,
        migrations::{
            Migration,
            Outcome::{Ends, Hits, Waits},
            run, run_all,
        },
        process::{patient, rename, watch},
    },
};

const DROP_TRIGGER: &str = "DROP TRIGGER <rule> ON users;";

const PARTITIONED: &str = "ALTER TABLE users RENAME TO part_1; ALTER TABLE part_1 DROP CONSTRAINT users_pkey; \
    CREATE TABLE users (LIKE part_1) PARTITION BY LIST (org); DELETE FROM part_1 WHERE org = 8; \
    ALTER TABLE users ATTACH PARTITION part_1 FOR VALUES IN (7); \
    CREATE TABLE part_2 PARTITION OF users FOR VALUES IN (8); INSERT INTO users VALUES (2, 8, 'other')";

const fn hits(sql: &'static str) -> Migration {
    Migration::new(sql, Hits)
}

const fn waits(sql: &'static str, cause: &'static str) -> Migration {
    Migration::new(sql, Waits(cause))
}

const fn ends(sql: &'static str, cause: &'static str) -> Migration {
    Migration::new(sql, Ends(cause))
}

const MIGRATIONS: &[Migration] = &[
    hits("ALTER TABLE users ADD plan TEXT NOT NULL DEFAULT 'free'"),
    hits("ALTER TABLE users RENAME note TO remark"),
    hits("ALTER TABLE users ALTER note TYPE VARCHAR(9)"),
    hits("ALTER TABLE users DROP note"),
    Migration { names: ["users", "title"], ..hits("ALTER TABLE users RENAME name TO title") },
    hits("ALTER TABLE users ALTER name TYPE VARCHAR(99) USING upper(name)")
        .narrowed(DROP_TRIGGER, Waits("is missing")),
    hits("ALTER TABLE users DROP name; ALTER TABLE users ADD name TEXT NOT NULL DEFAULT 'new'")
        .narrowed(DROP_TRIGGER, Waits("is missing")),
    hits("ALTER TABLE users RENAME id TO number"),
    hits("ALTER TABLE users ALTER id TYPE INT").narrowed(DROP_TRIGGER, Waits("is missing")),
    hits("ALTER TABLE users ALTER id TYPE TEXT").narrowed(DROP_TRIGGER, Waits("is missing")),
    ends("ALTER TABLE users ALTER id TYPE NUMERIC(9, 2)", "column \"id\"")
        .narrowed(DROP_TRIGGER, Ends("column \"id\"")),
    ends("ALTER TABLE users DROP id", "column \"id\"")
        .narrowed(DROP_TRIGGER, Ends("column \"id\"")),
    ends("ALTER TABLE users DROP id CASCADE", "column \"id\""),
    waits(
        "ALTER TABLE users ADD wider BIGINT; UPDATE users SET wider = id; \
         ALTER TABLE users RENAME id TO former; ALTER TABLE users RENAME wider TO id",
        "a key column's name",
    ),
    hits("CREATE UNIQUE INDEX ON users (name)"),
    hits("ALTER INDEX users_pkey RENAME TO by_id; REINDEX TABLE users"),
    hits("ALTER TABLE users DROP CONSTRAINT users_pkey"),
    hits("CLUSTER users USING users_pkey"),
    hits("TRUNCATE users"),
    Migration {
        names: ["people", "name"],
        ..ends("ALTER TABLE users RENAME TO people", "the table \"users\"")
    },
    waits(
        "LOCK users; CREATE TABLE copy AS SELECT id, org, upper(name) AS name FROM users; \
         DROP TABLE users; ALTER TABLE copy RENAME TO users",
        "is missing",
    ),
    waits("DROP TABLE users; CREATE TABLE users (id INT, org INT, name TEXT)", "is missing"),
    waits(PARTITIONED, "is missing"),
    hits("CREATE TABLE part_3 PARTITION OF users DEFAULT").after(PARTITIONED),
    hits("ALTER TABLE users DETACH PARTITION part_2").after(PARTITIONED),
    hits("DROP TABLE part_2").after(PARTITIONED),
    hits("TRUNCATE part_2").after(PARTITIONED),
    ends(
        "CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER far FOREIGN DATA WRAPPER nothing; \
         CREATE FOREIGN TABLE part_3 PARTITION OF users FOR VALUES IN (9) SERVER far",
        "foreign partition",
    )
    .after(PARTITIONED),
    waits(
        "ALTER TABLE users DISABLE TRIGGER ALL; UPDATE users SET name = 'unseen'; \
         ALTER TABLE users ENABLE TRIGGER ALL",
        "not enabled ALWAYS",
    ),
    hits("REVOKE ALL ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC"),
    hits("TRUNCATE users, cascache_cursors, cascache_log, cascache_pruning, cascache_watches"),
    hits(
        "DELETE FROM users; DELETE FROM cascache_cursors; DELETE FROM cascache_log; \
         DELETE FROM cascache_pruning; DELETE FROM cascache_watches",
    ),
    waits(
        "DELETE FROM cascache_watches; DROP TABLE users; CREATE TABLE users (id INT, org INT, name TEXT)",
        "is missing",
    ),
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_migration_fails_a_write_or_leaves_a_stale_value() {
    let _server = super::super::shared_server();
    run_all::<Schema>("BEGIN", MIGRATIONS).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dump_is_restored_under_a_running_service() {
    for is_narrowed in [false, true] {
        let db = Schema::create().await;
        let (server, name) = (Arc::clone(&db.server), db.name.clone());
        // The restore numbers the columns anew.
        let migration = hits("").after("ALTER TABLE users DROP org; ALTER TABLE users ADD org INT; UPDATE users SET org = id + 6");
        let restore = move || {
            server.restore(&name, "UPDATE users SET name = 'dumped' WHERE id = 2");
            let dump = server.dump(&name, &["--clean"]);
            server.restore(&name, "UPDATE users SET name = 'lost' WHERE id = 2");
            server.restore(&name, &dump);
        };
        let migrate = async |_: &str| tokio::task::spawn_blocking(restore).await.unwrap();
        run(&db, &migration, is_narrowed, migrate).await;
    }
}

#[tokio::test]
async fn writes_go_on_without_a_log_that_the_rule_can_write_to() {
    let changes = [
        "DROP TABLE cascache_log CASCADE",
        "ALTER TABLE cascache_log RENAME TO history",
        "ALTER SCHEMA public RENAME TO app; SET search_path = app",
        "DO $$ BEGIN EXECUTE format('CREATE ROLE %1$I; ALTER FUNCTION %2$I OWNER TO %1$I', \
         current_database(), (SELECT name FROM cascache_watches)); END $$",
    ];
    for change in changes {
        let db = Schema::create().await;
        let source = patient(&db).open().await.unwrap();
        source.install(&cascache_sql::Watch::table("users").key("user", "{id}")).await.unwrap();
        let users = cascache::Cache::<u8>::builder("user").source(&source).in_memory(9).unwrap();
        source.sync().await.unwrap();
        users.put("1", 1).await.unwrap();
        assert_eq!(users.get("1").await.unwrap(), Some(1));
        // The session has planned the trigger's statements by the time of the change.
        let write = "UPDATE users SET name = 'new'";
        db.run(&format!("{write}; {change}; {write}; TRUNCATE users")).await;
        source.sync().await.expect_err(change);
        assert_eq!(users.get("1").await.unwrap(), None, "{change}");
    }
}

#[tokio::test]
async fn a_write_that_waits_while_the_log_is_dropped_or_renamed_succeeds() {
    for change in ["DROP TABLE cascache_log CASCADE", "ALTER TABLE cascache_log RENAME TO history"]
    {
        for write in ["UPDATE users SET name = 'new'", "TRUNCATE users"] {
            let db = Schema::create().await;
            patient(&db).open().await.unwrap().install(&watch()).await.unwrap();
            let mut writer = db.run(&rename("planned")).await;
            let mut migrator = db.run(&format!("BEGIN; {change}")).await;
            let (written, ()) = tokio::join!(Schema::execute(&mut writer, write), async {
                until("the write waits", async || db.count(&db.sessions(STUCK)).await == 1).await;
                Schema::execute(&mut migrator, "COMMIT").await.unwrap();
            });
            written.expect(change);
        }
    }
}

#[tokio::test]
async fn a_write_that_cannot_lock_the_log_is_not_committed_unseen() {
    let db = Schema::create().await;
    patient(&db).open().await.unwrap().install(&watch()).await.unwrap();
    let _holder = db.run("BEGIN; LOCK cascache_log").await;
    let mut writer = db.run("SET lock_timeout = 1").await;
    let error = Schema::execute(&mut writer, &rename("new")).await.unwrap_err();
    assert!(error.to_string().contains("lock timeout"), "{error}");
}
