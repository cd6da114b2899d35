//! Declarations that cannot work.

use std::panic::AssertUnwindSafe;

use cascache::{Cache, ErrorKind};
use cascache_sql::{Reads, SqlSource};
use futures_util::FutureExt;

use super::{Reader, Rows, article, article_reads, blog, first_words};
use crate::source::{Site, process::patient};

/// Checks that `reads` is refused with all these words, and that nothing was installed.
pub(crate) async fn assert_refused(
    source: &SqlSource<impl cascache_sql::Dialect>,
    reads: Reads<Rows>,
    words: &[&str],
) {
    let before = source.rules().await.unwrap().len();
    let error = Cache::builder("rows").reads(source, reads).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error} lacks {words:?}");
    assert_eq!(source.rules().await.unwrap().len(), before, "{error}");
}

pub(crate) async fn a_bad_declaration_is_named_and_changes_nothing(db: impl Site) {
    db.run("ALTER TABLE users ADD score REAL; CREATE VIEW everyone AS SELECT * FROM users").await;
    let source = blog(&db).await;
    let cases: [(_, &[_]); 12] = [
        (Reads::new(), &["\"rows\"", "names no table", "call key"]),
        (Reads::new().only_columns(["id"]).any_row("users"), &["only_columns", "call it after"]),
        (Reads::new().schema("app").any_row("users"), &["schema has no table"]),
        (article_reads().key("users", [""; 0]), &["no column of \"users\"", "any_row"]),
        (article_reads().key("users", ["{id}"]), &["\"{id}\"", "brace"]),
        (article_reads().any_row("blog.users"), &["\"blog.users\"", "`schema`"]),
        (article_reads().any_row("user"), &["\"user\"", "no such table", "create it"]),
        (article_reads().any_row("everyone"), &["\"everyone\"", "the tables under it"]),
        (article_reads().key("users", ["nmae"]), &["no column \"nmae\"", "\"name\""]),
        (article_reads().only_columns(["nmae"]), &["no column \"nmae\""]),
        (article_reads().key("users", ["score"]), &["\"score\"", "type", "generated column"]),
        (article_reads().any_row("\0"), &["NUL"]),
    ];
    for (reads, words) in cases {
        assert_refused(&source, reads, words).await;
    }
    let error = Cache::builder("").reads(&source, article_reads()).await.unwrap_err();
    assert!(error.to_string().contains("the namespace is empty"), "{error}");

    let malformed = Reads::<Rows>::new().key("users", [""; 0]).watches("rows");
    let error = patient(&db).migration(&malformed).await.unwrap_err();
    assert!(error.to_string().contains("names no column"), "{error}");
    assert_eq!(db.count("cascache_watches").await, 0);
}

pub(crate) async fn a_closure_that_panics_fails_its_own_call_and_stores_nothing(db: impl Site) {
    let reads = Reads::new().key("articles", ["slug"]).rows("users", ["id"], |rows: &Rows| {
        assert!(!rows[0].ends_with('A'), "the closure has failed");
        first_words(rows)
    });
    let articles = Reader::new(&db, &blog(&db).await, reads, article).await;
    for _ in 0..2 {
        assert!(AssertUnwindSafe(articles.hits("a")).catch_unwind().await.is_err());
        assert_eq!(articles.cache.get("a").await.unwrap(), None);
    }
    articles.fill(&["b"]).await;
    db.run("UPDATE articles SET title = 'new'").await;
    articles.fill(&["a"]).await;
}
