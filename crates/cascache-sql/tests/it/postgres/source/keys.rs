//! The keys that a rule names, for each type and each kind of expression.

use cascache_sql::Watch;

use super::super::Schema;
use crate::{
    fixture::Fixture,
    source::{
        Site,
        install::{logged, set},
        process::{patient, rename},
        rules::a_collation_that_ignores_case_is_warned_of_or_refused,
    },
};

#[tokio::test]
async fn each_type_has_one_spelling_whatever_the_session() {
    let db = Schema::create().await;
    db.run(
        "CREATE TYPE mood AS ENUM ('so so'); CREATE DOMAIN day AS DATE; CREATE DOMAIN days AS day[]; \
         CREATE TABLE things (done BOOLEAN, due DATE, mood mood, hash BYTEA, tags TEXT[], days days)",
    )
    .await;
    let source = patient(&db).open().await.unwrap();
    let columns = ["done", "due", "mood", "hash", "tags", "days"].into_iter();
    let watch =
        columns.fold(Watch::table("things"), |watch, it| watch.key(it, format!("{{{it}}}")));
    source.install(&watch.key("pair", "{done}:{tags}")).await.unwrap();
    let write = r"SET DateStyle = 'German'; SET bytea_output = escape; INSERT INTO things VALUES
        (true, '2024-02-29', 'so so', '\x00ff', '{{a, b:c}, {a, NULL}}', '{2025-01-02, infinity}')";
    let expected = set([
        "done key true",
        "due key 2024-02-29",
        "mood key so so",
        "hash key 00ff",
        "tags key a",
        "tags key b:c",
        "days key 2025-01-02",
        "days key infinity",
        "pair key true:a",
        "pair key true:b:c",
        r"pair key true:b\:c",
    ]);
    assert_eq!(logged(&db, write).await, expected);
    assert_eq!(logged(&db, "UPDATE things SET done = done").await, expected);
    assert_eq!(db.count("cascache_log").await, 11);
    assert_eq!(logged(&db, "INSERT INTO things (tags) VALUES ('{}')").await, set([]));
}

#[tokio::test]
async fn an_expression_names_every_element_and_fails_no_write() {
    let db = Schema::create().await;
    db.run(
        "REVOKE CREATE ON SCHEMA public FROM PUBLIC; \
         CREATE FUNCTION shout(text) RETURNS text LANGUAGE sql RETURN upper($1); \
         CREATE FUNCTION slug(text) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN shout($1); END'; \
         CREATE FUNCTION lost(text) RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN gone($1); END'",
    )
    .await;
    let source = patient(&db).open().await.unwrap();
    let by = |cache: &str, sql| Watch::table("users").expression("it", sql).key(cache, "{it}");
    let watches = [
        by("set", "regexp_split_to_table({name}, ' ')"),
        by("array", "string_to_array({name}, ' ')"),
        by("slug", "slug({name})"),
        by("share", "7 / ({org} % 7)"),
    ];
    for watch in &watches {
        source.install(watch).await.unwrap();
    }
    let error = source.install(&by("n", "lost({name})")).await.unwrap_err();
    assert!(error.to_string().contains("gone"), "{error}");

    let write = "SET search_path = ''; INSERT INTO public.users VALUES (3, 0, 'a b')";
    let words = ["set key a", "set key b", "array key a", "array key b"];
    assert_eq!(logged(&db, write).await, &set(words) | &set(["slug key A B", "share clear "]));
    let write = "DROP FUNCTION slug; ALTER TABLE users RENAME name TO title; DELETE FROM users WHERE id = 3";
    assert_eq!(logged(&db, write).await, &set(words) | &set(["slug clear ", "share clear "]));
}

#[tokio::test]
async fn a_schema_that_anyone_can_fill_is_not_searched() {
    let db = Schema::create().await;
    db.run("GRANT CREATE ON SCHEMA public TO PUBLIC; CREATE FUNCTION same(text) RETURNS text RETURN $1").await;
    let source = patient(&db).open().await.unwrap();
    let by = |sql| Watch::table("users").expression("it", sql).key("n", "{it}");
    source.install(&by("same({name})")).await.unwrap_err();
    source.install(&by("public.same({name})")).await.unwrap();
    assert_eq!(logged(&db, &rename("new")).await, set(["n key old", "n key new"]));
}

#[tokio::test]
async fn the_function_reads_no_other_table() {
    let db = Schema::create().await;
    let source = patient(&db).open().await.unwrap();
    source.install(&Watch::table("users").key("n", "{id}")).await.unwrap();
    let rule = source.rules().await.unwrap().remove(0);
    let write = format!(
        "CREATE TABLE other (id INT); CREATE TRIGGER it AFTER INSERT ON other FOR EACH ROW \
         EXECUTE FUNCTION {}(); INSERT INTO other VALUES (1)",
        rule.name()
    );
    assert_eq!(logged(&db, &write).await, set(["n clear "]));
}

#[tokio::test]
async fn updates_are_compared_by_their_bytes() {
    let db = Schema::create().await;
    db.run(
        "CREATE TABLE items (id INT, price NUMERIC, data JSON) PARTITION BY LIST (id); \
         CREATE TABLE item_1 (data JSON, price NUMERIC, id INT); \
         ALTER TABLE items ATTACH PARTITION item_1 DEFAULT; INSERT INTO items VALUES (1, 1.0, '{}')",
    )
    .await;
    let source = patient(&db).open().await.unwrap();
    let items = |cache| Watch::table("items").key(cache, "{id}");
    for watch in
        [items("any"), items("row").skip_unchanged(), items("some").only_columns(["price", "data"])]
    {
        source.install(&watch).await.unwrap();
    }
    let all = set(["any key 1", "row key 1", "some key 1"]);
    assert_eq!(logged(&db, "UPDATE items SET price = 1.0, data = '{}'").await, set(["any key 1"]));
    assert_eq!(logged(&db, "UPDATE items SET price = 1.00").await, all);
    assert_eq!(logged(&db, "UPDATE items SET data = '{ }'").await, all);
    let later = "ALTER TABLE items ADD size INT; ALTER TABLE items ALTER size TYPE BIGINT; \
                 UPDATE items SET size = 1; ALTER TABLE items DROP size";
    assert_eq!(logged(&db, later).await, set(["any key 1", "row key 1"]));
}

#[tokio::test]
async fn a_trigger_reads_no_large_value() {
    let db = Schema::create().await;
    db.run(
        "CREATE TABLE posts (id INT, views INT, body TEXT) PARTITION BY LIST (id); \
         CREATE TABLE post_1 (body TEXT, views INT, id INT); ALTER TABLE post_1 ALTER body SET STORAGE EXTERNAL; \
         ALTER TABLE posts ATTACH PARTITION post_1 DEFAULT; INSERT INTO posts VALUES (1, 0, repeat('x', 100000))",
    )
    .await;
    let source = patient(&db).open().await.unwrap();
    let posts = Watch::table("posts").key("n", "{id}");
    source.install(&posts).await.unwrap();
    source.install(&posts.only_columns(["views"])).await.unwrap();
    let pages = "SELECT pg_stat_get_xact_blocks_fetched(reltoastrelid) FROM pg_class WHERE relname = 'post_1'";
    let script = format!(
        "BEGIN; UPDATE posts SET views = 1; CREATE TABLE by_triggers (pages) AS {pages}; \
         SELECT md5(body) FROM posts; CREATE TABLE by_a_read (pages) AS {pages}; COMMIT"
    );
    assert_eq!(logged(&db, &script).await, set(["n key 1"]));
    assert_eq!(
        db.count("by_triggers, by_a_read WHERE by_triggers.pages = 0 AND by_a_read.pages > 0")
            .await,
        1
    );
}

#[tokio::test]
async fn a_collation_that_ignores_case_is_noticed() {
    let db = Schema::create().await;
    db.run(
        "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false); \
         CREATE TABLE emails (address TEXT COLLATE caseless)",
    )
    .await;
    a_collation_that_ignores_case_is_warned_of_or_refused(&db).await;
}

/// Each server gets the kinds of generated column that it has.
#[tokio::test]
async fn a_generated_key_column_is_named_or_refused() {
    let db = Schema::create().await;
    db.run("ALTER TABLE users ADD stored INT GENERATED ALWAYS AS (org + 1) STORED").await;
    let source = patient(&db).open().await.unwrap();
    source
        .install(&Watch::table("users").key("n", "{stored}").only_columns([""; 0]))
        .await
        .unwrap();
    assert_eq!(
        logged(&db, "UPDATE users SET org = 1 WHERE id = 1").await,
        set(["n key 8", "n key 2"])
    );
    if db.version().await >= 18 {
        db.run("ALTER TABLE users ADD lazy INT GENERATED ALWAYS AS (org + 1) VIRTUAL").await;
        let users = || Watch::table("users");
        let doubled = users().expression("it", "2 * {lazy}").key("n", "{it}");
        for watch in
            [users().key("n", "{lazy}"), users().clear("n").only_columns(["lazy"]), doubled]
        {
            let error = source.install(&watch).await.unwrap_err();
            assert!(error.message().contains("\"lazy\" is virtual"), "{error}");
        }
    }
}
