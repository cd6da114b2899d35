//! Declared reads on SQLite, where a column's declared type says how keys are spelled.

use cascache_sql::Reads;

use super::File;
use crate::{
    fixture::Fixture,
    source::{
        Site,
        declared::{Reader, bad_input::assert_refused, blog},
    },
};

declared_tests!(File);

#[tokio::test]
async fn booleans_blobs_and_uuids_are_matched() {
    let db = File::create().await;
    db.run("CREATE TABLE t (flag BOOLEAN, bytes BLOB, id UUID)").await;
    let (source, id) = (blog(&db).await, "0123abcd-00ef-4000-8000-00000000feed");
    let insert = format!("INSERT INTO t VALUES (1, x'{0}', x'{0}')", id.replace('-', ""));
    let cases: [(_, &[_], _); 3] = [
        ("flag", &["true"], "1"),
        ("bytes", &[id, &id.replace('-', "")], "00FF"),
        ("id", &[id], &*id.to_uppercase()),
    ];
    for (column, keys, misspelled) in cases {
        let reads = Reads::new().key("t", [column]);
        let reader = Reader::new(&db, &source, reads, |_| "SELECT 'it'".to_owned()).await;
        reader.check(&db, keys, &[(&insert, keys)]).await;
        reader.refuses(&[misspelled], "no row could have").await;
    }
}

#[tokio::test]
async fn every_update_counts_unless_columns_are_named() {
    let db = File::create().await;
    let query = |id: &str| format!("SELECT name FROM users WHERE id = {id}");
    let users = Reader::new(&db, &blog(&db).await, Reads::new().key("users", ["id"]), query).await;
    users.check(&db, &["1"], &[("UPDATE users SET name = name", &["1"])]).await;
}

#[tokio::test]
async fn a_column_that_ignores_case_is_refused_and_so_are_too_many_blobs() {
    let db = File::create().await;
    db.run("CREATE TABLE t (email TEXT COLLATE NOCASE, b BLOB)").await;
    let (source, reads) = (blog(&db).await, || Reads::new().any_row("users"));
    assert_refused(&source, reads().key("t", ["email"]), &["collation", "generated column"]).await;
    assert_refused(&source, reads().key("t", ["b"; 5]), &["blobs"]).await;
}
