//! Six likely mistakes. Each cannot be written, is refused, or is reported.

use cascache::CacheBuilder;
use cascache_sql::Reads;

use super::{
    Query, Reader, Rows, article, article_reads, bad_input::assert_refused, blog, first_words,
};
use crate::{
    caches::until,
    source::{
        Site,
        process::{patient, rename},
        rules::warnings,
    },
};

/// Checks that `reads` lets `key` outlive `write`, and that the audit reports and ends it.
async fn assert_audited(db: &impl Site, reads: Reads<Rows>, query: Query, key: &str, write: &str) {
    let source = patient(db).open().await.unwrap().strict();
    let audited = |builder: CacheBuilder<Rows>| builder.audit_hits(1.0).in_memory(10);
    let reader = Reader::with(db, &source, reads, query, audited).await;
    reader.fill(&[key]).await;
    db.run(write).await;
    let stale = reader.cache.get_or_load_optional(key, || reader.load(key)).await.unwrap();
    assert_ne!(stale, reader.load(key).await.unwrap());
    until("the audit fails", async || reader.cache.stats().audit_failures == 1).await;
    until("the entry is gone", async || reader.cache.get(key).await.unwrap().is_none()).await;
}

pub(crate) async fn a_forgotten_table_is_found_by_the_audit(db: impl Site) {
    blog(&db).await;
    let reads = Reads::new().key("articles", ["slug"]);
    assert_audited(&db, reads, article, "a", &rename("new")).await;
}

pub(crate) async fn a_wrong_column_is_refused_warned_of_or_found_by_the_audit(db: impl Site) {
    let source = blog(&db).await;
    let by = |column| Reads::new().key("articles", ["slug"]).rows("users", [column], first_words);
    assert_refused(&source, by("user_id"), &["no column \"user_id\""]).await;
    assert_audited(&db, by("org"), article, "a", &rename("new")).await;

    let reads = Reads::new().rows("users", ["id"], |rows: &Rows| rows.clone());
    Reader::new(&db, &source, reads, article).await.refuses(&["a"], "could not exist").await;
}

pub(crate) async fn swapped_tuple_parts_are_warned_of_or_found_by_the_audit(db: impl Site) {
    let source = blog(&db).await;
    let query = |key: &str| {
        let (org, rest) = key.split_once(':').unwrap();
        format!("SELECT name FROM users WHERE org = {org} AND '{rest}' IN (name, CAST(id AS TEXT))")
    };
    let swapped = Reads::new().key("users", ["id", "org"]);
    assert_audited(&db, swapped, query, "7:1", &rename("new")).await;

    let users = Reader::new(&db, &source, Reads::new().key("users", ["name", "org"]), query).await;
    users.refuses(&["7:new"], "in that order").await;
}

pub(crate) async fn a_wrong_cache_name_cannot_be_written(db: impl Site) {
    let source = blog(&db).await;
    // The one place that takes a name is a migration, and `reads` installs what that has left out.
    for watch in article_reads().watches("wrong") {
        source.install(&watch).await.unwrap();
    }
    let articles = Reader::new(&db, &source, article_reads(), article).await;
    articles.check(&db, &["a"], &[(&rename("new"), &["a"])]).await;
}

pub(crate) async fn a_key_that_the_table_cannot_spell_is_warned_of(db: impl Site) {
    let query = |id: &str| format!("SELECT name FROM users WHERE id = {id}");
    let users = Reader::new(&db, &blog(&db).await, Reads::new().key("users", ["id"]), query).await;
    let keys = ["001", "+1", "1.0", " 1", "-0", "- 1", "9223372036854775808"];
    let logged = warnings(async {
        users.refuses(&keys, "as the database spells them").await;
        Ok(())
    });
    let logged = logged.await;
    assert!(logged.contains("\"users\"") && logged.contains("leading zero"), "{logged}");
    assert!(!logged.contains("001"), "{logged}");
    users.fill(&["1", "0", "-10", "9223372036854775807"]).await;
}

/// A column that ignores case by itself is refused: see each database's own tests.
pub(crate) async fn a_lookup_that_ignores_case_is_found_by_the_audit(db: impl Site) {
    blog(&db).await;
    let query = |slug: &str| format!("SELECT title FROM articles WHERE slug = lower('{slug}')");
    let reads = Reads::new().key("articles", ["slug"]);
    assert_audited(&db, reads, query, "A", "UPDATE articles SET title = 'new'").await;
}
