//! What the source leaves in a database: its schema, its locks and its removal.

use cascache::Cache;
use cascache_sql::{SqlSource, Watch};

use super::super::{STUCK, Schema, pool};
use crate::{
    caches::until,
    fixture::{Fixture, HOUR, MINUTE},
    source::{
        Site, USERS,
        install::{logged, set},
        process::{Process, local_store, patient, rename, some, watch},
        rules::manual,
    },
};

const PARTITIONED: &str = "CREATE TABLE parts (id INT) PARTITION BY LIST (id); \
                           CREATE TABLE part_1 PARTITION OF parts FOR VALUES IN (1)";

#[tokio::test]
async fn removing_everything_leaves_the_schema_as_it_was() {
    for (schema, by_hand) in
        [("public", false), ("public", true), ("Our cache", false), ("theirs", false)]
    {
        let db = Schema::create().await;
        db.run(&format!("{PARTITIONED}; CREATE SCHEMA theirs")).await;
        db.open().await;
        let neighbour = patient(&db).table_prefix("cascache_b").open().await.unwrap();
        neighbour.install(&watch()).await.unwrap();
        let dump = || db.server.dump(&db.name, &["--schema-only"]);
        let before = dump();

        if schema == "public" {
            db.run(Schema::FIRST_SHAPE).await;
        }
        let source = patient(&db).schema(schema).open().await.unwrap();
        source.install(&watch().only_columns(["name"])).await.unwrap();
        source.install(&Watch::table("parts").clear("n")).await.unwrap();
        assert_ne!(dump(), before);
        if by_hand {
            db.run(&manual("PostgreSQL: remove everything")).await;
        } else {
            source.remove_everything().await.unwrap();
            source.remove_everything().await.unwrap();
        }
        assert_eq!(dump(), before, "{schema}");
    }
}

#[tokio::test]
async fn a_migration_removes_the_rules_of_one_table() {
    let db = Schema::create().await;
    db.run(&format!("{PARTITIONED}; {}", Schema::FIRST_SHAPE)).await;
    let source = patient(&db).open().await.unwrap();
    source.install(&watch().only_columns(["name"])).await.unwrap();
    source.install(&Watch::table("parts").clear("n")).await.unwrap();
    db.run(&manual("PostgreSQL: remove the rules of one table")).await;
    let rules = source.rules().await.unwrap();
    assert_eq!(rules.iter().map(|it| it.table()).collect::<Vec<_>>(), ["parts"]);
    db.run("ALTER TABLE users ALTER id TYPE INT, DROP name, DROP org").await;
}

#[tokio::test]
async fn an_outdated_rule_can_step_aside_for_a_migration() {
    let db = Schema::create().await;
    db.run(Schema::FIRST_SHAPE).await;
    let process = Process::local(&db).await;
    for rule in process.source.rules().await.unwrap() {
        db.run(&format!("DROP FUNCTION {0}, {0}_r CASCADE", rule.name())).await;
    }
    db.run(&format!("ALTER TABLE users ALTER id TYPE INT; {}", rename("new"))).await;
    process.source.sync().await.unwrap_err();
    process.source.install(&watch()).await.unwrap();
    process.source.sync().await.unwrap();
    process.fill("1").await;
}

#[tokio::test]
async fn a_schema_of_its_own_keeps_the_log_from_default_privileges() {
    let db = Schema::create().await;
    let role = &db.name;
    db.run(&format!(
        "CREATE ROLE {role}; GRANT ALL ON users TO {role}; \
         ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO {role}"
    ))
    .await;
    let ours = || patient(&db).schema("it's ours");
    db.run(&ours().migration(&[watch()]).await.unwrap()).await;
    let source = ours().open().await.unwrap();
    source.verify(&watch()).await.unwrap();
    let process =
        Process::<Schema>::assemble(db.pool(), source, Cache::builder("user"), local_store());
    process.source.sync().await.unwrap();
    process.fill("1").await;
    let mut api = db.run(&format!("SET ROLE {role}; {}", rename("new"))).await;
    process.source.sync().await.unwrap();
    assert_eq!(process.read("1").await, some("new"));
    Schema::execute(&mut api, "TABLE \"it's ours\".cascache_log").await.unwrap_err();
    assert_eq!(db.count("pg_tables WHERE schemaname = 'public'").await, 1);

    // A source in another schema takes none of its triggers.
    patient(&db).open().await.unwrap().install(&watch()).await.unwrap();
    process.source.verify(&watch()).await.unwrap();
    for name in ["", "\0", &"x".repeat(64)] {
        let error = patient(&db).schema(name).open().await.unwrap_err();
        assert!(error.message().contains("schema"), "{error}");
    }
}

#[tokio::test]
async fn tenants_that_install_one_watch_each_have_their_own_rule() {
    for has_outdated_rules in [false, true] {
        let db = Schema::create().await;
        patient(&db).open().await.unwrap();
        let mut tenants = Vec::new();
        for tenant in ["a", "b"] {
            db.run(&format!("CREATE SCHEMA {tenant}; SET search_path = {tenant}; {USERS}")).await;
            if has_outdated_rules {
                let sql = Schema::FIRST_SHAPE.replace(r#""public"."#, &format!("{tenant}."));
                db.run(&sql.replace("'public', 'users'", &format!("'{tenant}', 'users'"))).await;
            }
            let path = db.options.clone().options([("search_path", format!("{tenant},public"))]);
            let source = SqlSource::builder(pool(path)).timeout(MINUTE).open().await.unwrap();
            source.install(&watch()).await.unwrap();
            tenants.push(source);
        }
        tenants[1].uninstall(&watch()).await.unwrap();
        tenants[0].verify(&watch()).await.unwrap();
        assert_eq!(logged(&db, "UPDATE b.users SET org = 1").await, set([]));
        assert_eq!(logged(&db, "DELETE FROM a.users WHERE id = 1").await.len(), 2);

        db.run("DROP TABLE public.users, a.users CASCADE").await;
        tenants[0].uninstall(&watch()).await.unwrap();
        assert_eq!(tenants[0].rules().await.unwrap(), []);
    }
}

#[tokio::test]
async fn install_locks_only_a_partition_that_is_new() {
    let db = Schema::create().await;
    db.run(PARTITIONED).await;
    let source = patient(&db).open().await.unwrap();
    let parts = Watch::table("parts").key("n", "{id}");
    source.install(&parts).await.unwrap();
    db.run("CREATE TABLE part_2 PARTITION OF parts FOR VALUES IN (2)").await;
    let _writer = db.run("BEGIN; INSERT INTO parts VALUES (1)").await;
    source.install(&parts).await.unwrap();
    assert_eq!(logged(&db, "TRUNCATE part_2").await, set(["n clear "]));
}

#[tokio::test]
async fn a_table_that_was_watched_can_become_a_partition_of_its_successor() {
    let db = Schema::create().await;
    let source = patient(&db).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    db.run("ALTER TABLE users RENAME TO early; CREATE TABLE users (LIKE early) PARTITION BY RANGE (id)").await;
    source.install(&watch()).await.unwrap();
    let write = format!("ALTER TABLE users ATTACH PARTITION early DEFAULT; {}", rename("new"));
    assert_eq!(logged(&db, &write).await, set(["user key 1", "user tag org:7"]));
}

#[tokio::test]
async fn a_change_of_meaning_clears_the_cache() {
    let db = Schema::create().await;
    db.run(&format!(
        "{PARTITIONED}; CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE other AS ENUM ('a'); \
         CREATE TYPE diary AS (moods mood[]); ALTER TABLE users ADD diary diary"
    ))
    .await;
    let mut changes = vec!["ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'"];
    if db.version().await >= 18 {
        db.run("ALTER TABLE users ADD lazy INT GENERATED ALWAYS AS (org + 1) VIRTUAL").await;
        changes.push("ALTER TABLE users ALTER lazy SET EXPRESSION AS (org + 2)");
    }
    let process = Process::local(&db).await;
    process.source.install(&Watch::table("parts").key("user", "{id}")).await.unwrap();
    let outlives = async |change: &dyn Fn()| {
        process.source.sync().await.unwrap();
        process.fill("2").await;
        change();
        process.source.sync().await.unwrap();
        process.cached("2").await.is_some()
    };
    for change in changes {
        assert!(!outlives(&|| db.server.restore(&db.name, change)).await, "{change}");
    }
    let unrelated = "ALTER TYPE other RENAME VALUE 'a' TO 'b'; CREATE INDEX ON users (org)";
    assert!(outlives(&|| db.server.restore(&db.name, unrelated)).await);

    // The detach has hidden the partition's rows, and waits for the reader when it is cancelled.
    let _reader = db.run("BEGIN; TABLE parts").await;
    let mut migrator = db.run("").await;
    let detach =
        Schema::execute(&mut migrator, "ALTER TABLE parts DETACH PARTITION part_1 CONCURRENTLY");
    let cancel = async {
        until("the detach waits", async || db.count(&db.sessions(STUCK)).await == 1).await;
        db.run(&format!("SELECT pg_cancel_backend(pid) FROM {}", db.sessions(STUCK))).await
    };
    tokio::join!(detach, cancel).0.unwrap_err();
    assert_eq!(db.count("pg_inherits WHERE inhdetachpending").await, 1);
    process.source.sync().await.unwrap();
    assert_eq!(process.cached("2").await, None);
}

#[tokio::test]
async fn a_removal_gives_way_to_a_writer_that_it_deadlocks_with() {
    let db = Schema::create().await;
    // The writer looks for a deadlock before the removal would, and so would be the one to fail.
    db.run(&format!("ALTER DATABASE {} SET deadlock_timeout = '1h'", db.name)).await;
    let source = patient(&db).timeout(HOUR).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    let by_hand =
        "SET deadlock_timeout = '20s'; BEGIN; SELECT cascache_invalidate('user', 'clear')";
    let mut writer = db.run(by_hand).await;
    let (removed, ()) = tokio::join!(source.remove_everything(), async {
        until("the removal waits", async || db.count(&db.sessions(STUCK)).await == 1).await;
        Schema::execute(&mut writer, &format!("{}; COMMIT", rename("new"))).await.unwrap();
    });
    removed.unwrap();
    assert_eq!(db.count("pg_class WHERE relname LIKE 'cascache%'").await, 0);
}
