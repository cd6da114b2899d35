//! Declared reads on PostgreSQL: its types, schemas and rights.

use cascache::{Cache, Key};
use cascache_sql::{Reads, SqlSource};

use super::Schema;
use crate::{
    fixture::{Fixture, MINUTE},
    postgres::pool,
    source::{
        Site,
        declared::{Reader, Rows, bad_input::assert_refused, blog},
    },
};

declared_tests!(Schema);

const ID: &str = "0123abcd-00ef-4000-8000-00000000feed";

#[tokio::test]
async fn each_type_has_one_spelling_whatever_the_writers_settings() {
    let db = Schema::create().await;
    db.run(
        "CREATE TYPE point_kind AS ENUM ('a', 'b'); CREATE DOMAIN number AS int;
         CREATE TABLE t (flag bool, day date, kind point_kind, id uuid, bytes bytea, n number,
             list number[])",
    )
    .await;
    let source = blog(&db).await;
    let insert = format!(
        r"SET DateStyle = 'German'; SET bytea_output = 'escape';
          INSERT INTO t VALUES ('yes', '2024-2-9', 'b', '{}', '\x00FF', 7, '{{1, 2}}')",
        ID.to_uppercase()
    );
    let cases: [(_, _, _, &[_]); 7] = [
        ("flag", &*true.key_text().to_string(), "false", &["t", "TRUE"]),
        ("day", "2024-02-09", "2024-09-02", &["2024-2-9", "today"]),
        ("kind", "b", "a", &[]),
        ("id", ID, &ID.replace('0', "1"), &[&*ID.to_uppercase(), &*ID.replace('-', "")]),
        ("bytes", &[0_u8, 255].key_text(), "00", &["00FF", "0ff"]),
        ("n", "7", "8", &["07"]),
        ("list", "2", "3", &["02"]),
    ];
    for (column, key, other, misspelled) in cases {
        let reads = Reads::new().key("t", [column]);
        let reader = Reader::new(&db, &source, reads, |_| "SELECT 'it'".to_owned()).await;
        reader.fill(&[key, other]).await;
        db.run(&insert).await;
        assert_eq!(reader.misses(&[key, other]).await, [key]);
        if !misspelled.is_empty() {
            reader.refuses(misspelled, "no row could have").await;
        }
        drop(reader);
        for rule in source.rules().await.unwrap() {
            source.remove_rule(&rule).await.unwrap();
        }
    }
}

#[tokio::test]
async fn an_update_that_changes_nothing_invalidates_nothing() {
    let db = Schema::create().await;
    db.run("ALTER TABLE users ADD price numeric DEFAULT 1.0, ADD more json DEFAULT '{}'").await;
    let query = |id: &str| format!("SELECT price::text || more FROM users WHERE id = {id}");
    let users = Reader::new(&db, &blog(&db).await, Reads::new().key("users", ["id"]), query).await;
    let writes: &[(_, &[_])] = &[
        ("UPDATE users SET price = 1.0, more = '{}'", &[]),
        ("UPDATE users SET price = 1.00", &["1"]),
        ("UPDATE users SET more = '{ }'", &["1"]),
    ];
    users.check(&db, &["1"], writes).await;
}

#[tokio::test]
async fn a_table_in_another_schema_is_told_from_its_namesake() {
    let db = Schema::create().await;
    db.run("CREATE SCHEMA app; CREATE TABLE app.users AS TABLE users").await;
    let source = blog(&db).await;
    let reads = |schema| Reads::new().key("users", ["id"]).schema(schema);
    assert_refused(&source, reads("nowhere"), &["no such table"]).await;
    let query = |id: &str| format!("SELECT name FROM app.users WHERE id = {id}");
    let users = Reader::new(&db, &source, reads("app"), query).await;
    let writes: &[(_, &[_])] =
        &[("UPDATE users SET name = 'new'", &[]), ("UPDATE app.users SET name = 'new'", &["1"])];
    users.check(&db, &["1"], writes).await;
}

#[tokio::test]
async fn a_column_that_equates_different_texts_is_refused_and_its_cure_works() {
    let db = Schema::create().await;
    db.run(
        "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
         ALTER TABLE users ADD email text COLLATE loose DEFAULT 'Ada', ADD code char(3),
             ADD plain text COLLATE \"C\" GENERATED ALWAYS AS (lower(email)) STORED",
    )
    .await;
    let (source, by) = (blog(&db).await, |column| Reads::new().key("users", [column]));
    assert_refused(&source, by("email"), &["collation", "\"email\"", "generated column"]).await;
    assert_refused(&source, by("code"), &["\"character\"", "generated column"]).await;
    let query = |email: &str| format!("SELECT min(name) FROM users WHERE plain = '{email}'");
    let users = Reader::new(&db, &source, by("plain"), query).await;
    users.check(&db, &["ada"], &[("UPDATE users SET name = 'new'", &["ada"])]).await;
}

#[tokio::test]
async fn a_role_that_may_change_nothing_starts_once_a_migration_has_run() {
    let db = Schema::create().await;
    let role = format!("reader_{}", db.name);
    let reads = || Reads::<Rows>::new().key("users", ["id"]).any_row("users").only_columns(["org"]);
    let owner = blog(&db).await;
    db.run(&format!(
        "CREATE ROLE {role} LOGIN; GRANT SELECT ON users TO {role}; GRANT SELECT, INSERT, UPDATE, \
         DELETE ON cascache_log, cascache_watches, cascache_cursors, cascache_pruning TO {role}"
    ))
    .await;
    let source = SqlSource::builder(pool(db.options.clone().username(&role))).timeout(MINUTE);
    let source = source.open().await.unwrap().strict();
    let error = Cache::builder("rows").reads(&source, reads()).await.unwrap_err().to_string();
    assert!(error.contains("\"users\"") && error.contains("owner"), "{error}");
    assert!(owner.rules().await.unwrap().is_empty());

    db.run(&SqlSource::builder(db.pool()).migration(&reads().watches("rows")).await.unwrap()).await;
    let query = |id: &str| format!("SELECT name FROM users WHERE id = {id}");
    let users = Reader::new(&db, &source, reads(), query).await;
    users.check(&db, &["1"], &[("UPDATE users SET name = 'new'", &["1"])]).await;
}
