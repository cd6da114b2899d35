//! What each line of a declaration is invalidated by.

use cascache_sql::Reads;

use super::{Reader, Rows, article, article_reads, blog, first_words};
use crate::source::{Site, install::logged, install::set};

pub(crate) async fn a_join_ends_with_its_own_row_and_the_rows_that_it_names(db: impl Site) {
    let articles = Reader::new(&db, &blog(&db).await, article_reads(), article).await;
    let writes: &[(_, &[_])] = &[
        ("UPDATE articles SET title = 'new' WHERE slug = 'a'", &["a"]),
        ("UPDATE articles SET title = 'new' WHERE slug = 'c:d'", &["c:d"]),
        ("UPDATE users SET name = 'new' WHERE id = 1", &["a", "c:d"]),
        ("UPDATE articles SET author = 2 WHERE slug = 'a'", &["a"]),
        ("UPDATE users SET name = 'new' WHERE id = 2", &["a", "b"]),
        ("INSERT INTO users VALUES (3, 7, 'third')", &[]),
        ("UPDATE articles SET slug = 'e' WHERE slug = 'b'", &["b", "e"]),
        ("DELETE FROM users WHERE id = 1", &["c:d"]),
    ];
    articles.check(&db, &["a", "b", "c:d", "e"], writes).await;
    assert_eq!(articles.warnings(), [""; 0]);
}

pub(crate) async fn a_key_of_several_columns_is_matched_part_by_part(db: impl Site) {
    let reads = Reads::new().key("articles", ["author", "slug"]);
    let query = |key: &str| {
        let (author, slug) = key.split_once(':').unwrap_or((key, ""));
        let slug = slug.replace('\\', "");
        format!("SELECT title FROM articles WHERE author = {author} AND slug = '{slug}'")
    };
    let articles = Reader::new(&db, &blog(&db).await, reads, query).await;
    let writes: &[(_, &[_])] = &[
        ("UPDATE articles SET title = 'new' WHERE slug = 'c:d'", &[r"1:c\:d"]),
        ("UPDATE articles SET author = 2 WHERE slug = 'a'", &["1:a", "2:a"]),
        ("INSERT INTO articles VALUES ('', 1, 'empty', 0)", &["1:"]),
    ];
    articles.check(&db, &["1:a", "2:a", r"1:c\:d", "1:"], writes).await;
    articles.refuses(&["1", "01:a", "1:a:b", r"1:\a", r"1:a\"], "no row could have").await;
}

pub(crate) async fn a_prefix_ends_every_page_of_its_list(db: impl Site) {
    let reads = Reads::new().key_prefix("articles", ["title"]);
    let query = |key: &str| {
        let (title, page) = key.rsplit_once(':').unwrap_or((key, "0"));
        let title = title.replace('\\', "");
        format!(
            "SELECT slug FROM articles WHERE title = '{title}' ORDER BY 1 LIMIT 1 OFFSET {page}"
        )
    };
    let pages = Reader::new(&db, &blog(&db).await, reads, query).await;
    let writes: &[(_, &[_])] = &[
        ("INSERT INTO articles VALUES ('0', 1, 'A', 0)", &["A:0", "A:1"]),
        ("UPDATE articles SET title = 'A:0' WHERE slug = 'b'", &["B:0", r"A\:0:0"]),
        ("DELETE FROM articles WHERE slug = 'c:d'", &[]),
    ];
    pages.check(&db, &["A:0", "A:1", "B:0", r"A\:0:0"], writes).await;
    pages.refuses(&["A"], "no row could have").await;
}

pub(crate) async fn a_value_names_a_thousand_rows_by_several_columns<S: Site>(db: S) {
    db.run(&S::many_users(1999)).await;
    let reads = Reads::new().rows("users", ["name", "id"], |rows: &Rows| {
        rows.iter().map(|id| ("many".to_owned(), id.parse::<i64>().unwrap())).collect::<Vec<_>>()
    });
    let query = |_: &str| "SELECT CAST(id AS TEXT) FROM users WHERE id >= 1000 ORDER BY 1".into();
    let list = Reader::new(&db, &blog(&db).await, reads, query).await;
    let writes: &[(_, &[_])] =
        &[("DELETE FROM users WHERE id = 1", &[]), ("DELETE FROM users WHERE id = 1999", &["all"])];
    list.check(&db, &["all"], writes).await;
}

pub(crate) async fn any_row_is_one_tag_on_every_entry(db: impl Site) {
    let reads = Reads::new().any_row("articles").only_columns([""; 0]);
    let query = |least: &str| {
        format!("SELECT CAST(count(*) AS TEXT) FROM articles HAVING count(*) >= {least}")
    };
    let counts = Reader::new(&db, &blog(&db).await, reads, query).await;
    let writes: &[(_, &[_])] = &[
        ("UPDATE articles SET views = 1", &[]),
        ("INSERT INTO articles VALUES ('e', 1, 'E', 0)", &["0", "4"]),
        ("DELETE FROM articles WHERE slug = 'a'", &["0", "4"]),
    ];
    counts.check(&db, &["0", "4"], writes).await;
    assert_eq!(logged(&db, "DELETE FROM articles").await, set(["rows tag articles(*)"]));
}

pub(crate) async fn only_columns_narrows_the_last_line_alone(db: impl Site) {
    let source = blog(&db).await;
    let articles = Reader::new(&db, &source, article_reads().only_columns(["name"]), article).await;
    let writes: &[(_, &[_])] = &[
        ("UPDATE users SET org = 0", &[]),
        ("UPDATE users SET name = name", &[]),
        ("UPDATE users SET name = 'new' WHERE id = 2", &["b"]),
        ("UPDATE articles SET views = 1 WHERE slug = 'a'", &["a"]),
        ("UPDATE users SET id = 9 WHERE id = 1", &["a"]),
    ];
    articles.check(&db, &["a", "b"], writes).await;

    // A deploy that reads one more column adds a rule of its own, and takes none away.
    let wider = article_reads().only_columns(["name"]).only_columns(["org"]);
    let wider = Reader::new(&db, &source, wider, article).await;
    assert_eq!(source.rules().await.unwrap().len(), 3);
    let writes: &[(_, &[_])] =
        &[("UPDATE users SET org = 1", &["b"]), ("UPDATE users SET name = 'newer'", &["b"])];
    wider.check(&db, &["b"], writes).await;
}

/// The two cases of `docs/reads.md#absences-and-rows-that-a-join-left-out`, without and with their
/// cures.
pub(crate) async fn an_absence_or_a_filter_names_no_rows(db: impl Site) {
    let source = blog(&db).await;
    db.run("INSERT INTO articles VALUES ('e', 3, 'E', 0)").await;
    let unaware = Reader::new(&db, &source, article_reads(), article).await;
    unaware.fill(&["e"]).await;
    db.run("INSERT INTO users VALUES (3, 7, 'late')").await;
    let absence = unaware.cache.get_or_load_optional("e", || unaware.load("e")).await;
    assert_eq!(absence.unwrap(), None);

    let query = |slug: &str| {
        format!(
            "SELECT author || ' ' || coalesce(name, '') FROM articles \
             LEFT JOIN users ON id = author AND org > 0 WHERE slug = '{slug}'"
        )
    };
    let reads = Reads::new().key("articles", ["slug"]).rows("users", ["id"], first_words);
    let outer = Reader::new(&db, &source, reads, query).await;
    let writes: &[(_, &[_])] =
        &[("UPDATE users SET org = 0", &["e"]), ("UPDATE users SET org = 1", &["e"])];
    outer.check(&db, &["e"], writes).await;

    let coarse = article_reads().any_row("users").only_columns([""; 0]);
    let coarse = Reader::new(&db, &source, coarse, article).await;
    let writes: &[(_, &[_])] = &[
        ("DELETE FROM users WHERE id = 3", &["e"]),
        ("INSERT INTO users VALUES (3, 7, 'back')", &["e"]),
    ];
    coarse.check(&db, &["e"], writes).await;
}

pub(crate) async fn names_and_values_of_a_declaration_stay_text(db: impl Site) {
    const NAME: &str = r#"a'b"c\ $body$ %s; --"#;
    const TABLE: &str = r#""{x}.a'b""c\ $body$ %s; --""#;
    const COLUMN: &str = r#""a'b""c\ $body$ %s; --""#;
    db.run(&format!("CREATE TABLE {TABLE} ({COLUMN} TEXT)")).await;
    let reads = Reads::new().rows(format!("{{x}}.{NAME}"), [NAME], |_: &Rows| [NAME.to_owned()]);
    let query = |_: &str| format!("SELECT CAST(count(*) AS TEXT) FROM {TABLE}");
    let count = Reader::new(&db, &blog(&db).await, reads.only_columns([NAME]), query).await;
    let insert = format!("INSERT INTO {TABLE} VALUES ('{}')", NAME.replace('\'', "''"));
    count.check(&db, &[NAME], &[(&insert, &[NAME])]).await;
}

pub(crate) async fn the_names_of_the_tags_are_frozen(db: impl Site) {
    let reads = article_reads().key_prefix("articles", ["author", "slug"]).any_row("users");
    Reader::new(&db, &blog(&db).await, reads, article).await;
    let named =
        logged(&db, "DELETE FROM users WHERE id = 2; DELETE FROM articles WHERE author = 2");
    let tags = ["rows tag users(id)=2", "rows tag users(*)", "rows tag articles(author,slug)=2:b"];
    assert_eq!(named.await, set([tags[0], tags[1], tags[2], "rows key b"]));
}
