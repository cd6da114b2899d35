//! One declaration under each kind of source, store and call, and across deploys.

use std::{collections::HashMap, convert::Infallible};

use cascache::{Cache, CacheBuilder, WriteOutcome, codec::Json};
use cascache_sql::{Committed, Reads, SqlSource};

use super::{Reader, Rows, article, article_reads, blog, first_words};
use crate::source::{
    Site,
    process::{local_store, patient, rename},
};

pub(crate) async fn a_join_is_followed_in_every_store_by_every_kind_of_source<S: Site>(db: S) {
    blog(&db).await;
    let (backend, mut names) = (db.open().await, 0..);
    for (topology, is_strict) in (0..4).flat_map(|it| [(it, true), (it, false)]) {
        let source = patient(&db).open().await.unwrap();
        let source = if is_strict { source.strict() } else { source };
        let finish = |builder: CacheBuilder<Rows>| match topology {
            0 => builder.in_memory(100),
            1 => builder.build(local_store(), Json),
            2 => builder.build(backend.store(), Json),
            _ => builder.near_cache(100).build(backend.store(), Json),
        };
        let articles = Reader::with(&db, &source, article_reads(), article, finish).await;
        for commits in [false, true] {
            articles.fill(&["a", "b"]).await;
            let write = rename(&format!("name{}", names.next().unwrap()));
            if commits {
                let mut transaction = articles.pool.begin().await.unwrap();
                S::execute(&mut transaction, &write).await.unwrap();
                assert!(matches!(source.commit(transaction).await.unwrap(), Committed::Strict));
            } else {
                db.run(&write).await;
            }
            if !is_strict && !commits {
                source.sync().await.unwrap();
            }
            assert_eq!(
                articles.misses(&["a", "b"]).await,
                ["a"],
                "{topology} {is_strict} {commits}"
            );
        }
    }
}

pub(crate) async fn batches_layers_and_derived_values_end_with_the_named_rows<S: Site>(db: S) {
    let source = blog(&db).await;
    let articles = Reader::new(&db, &source, article_reads(), article).await;
    let load_many = |slugs: Vec<String>| {
        let articles = &articles;
        async move {
            let mut found = HashMap::new();
            for slug in slugs {
                found.extend(articles.load(&slug).await?.map(|rows| (slug, rows)));
            }
            Ok::<_, Infallible>(found)
        }
    };
    articles.cache.get_many_or_load(&["a", "b"], load_many).await.unwrap();
    let pages: Cache<Rows> =
        Cache::builder("page").derives_from(&articles.cache).in_memory(10).unwrap();
    let inner = || articles.cache.get_or_load_optional("a", || articles.load("a"));
    pages.get_or_load_optional("home", inner).await.unwrap();

    let (pool, lower) = (db.pool(), Cache::builder("lower").source(&source).in_memory(10).unwrap());
    let lower = lower.with_loader(move |slug: String| {
        let pool = pool.clone();
        async move { Ok::<_, Infallible>(Some(S::column(&pool, &article(&slug)).await)) }
    });
    assert_eq!(articles.misses(&["a", "b"]).await, [""; 0]);
    assert!(pages.get("home").await.unwrap().is_some());
    db.run(&rename("new")).await;
    assert_eq!(pages.get("home").await.unwrap(), None);
    assert_eq!(articles.misses(&["a", "b"]).await, ["a"]);

    let top = Cache::builder("top").reads(&source, article_reads()).await.unwrap();
    let top = top.in_memory(10).unwrap().with_loader(lower);
    for name in ["newer", "newest"] {
        db.run(&rename(name)).await;
        for _ in 0..2 {
            assert_eq!(top.get("a").await.unwrap().unwrap(), [format!("1 {name} A")]);
        }
    }
    assert_eq!(top.stats().hits, 2);
}

pub(crate) async fn no_call_stores_a_key_that_no_row_could_have<S: Site>(db: S) {
    let source = patient(&db).open().await.unwrap();
    let query = |id: &str| format!("SELECT name FROM users WHERE id = {id}");
    let users = Reader::new(&db, &source, Reads::new().key("users", ["id"]), query).await;
    let (cache, value) = (&users.cache, || vec!["old".to_owned()]);
    let pages: Cache<Rows> = Cache::builder("page").derives_from(cache).in_memory(10).unwrap();
    for (key, is_kept) in [("1", true), ("01", false)] {
        assert_eq!(cache.put(key, value()).await.unwrap() == WriteOutcome::Stored, is_kept);
        let version = cache.snapshot_version(key).await.unwrap();
        cache.set_if_version(key, value(), version).await.unwrap();
        let load = |keys: Vec<String>| async move {
            Ok::<_, Infallible>(keys.into_iter().map(move |key| (key, value())))
        };
        assert_eq!(cache.get_many_or_load(&[key], load).await.unwrap()[key], value());
        let inner = || cache.get_or_load_optional(key, || users.load(key));
        assert_eq!(pages.get_or_load_optional(key, inner).await.unwrap(), Some(value()));
        assert_eq!(cache.get(key).await.unwrap().is_some(), is_kept);
        assert_eq!(pages.get(key).await.unwrap().is_some(), is_kept);
    }
}

pub(crate) async fn no_deploy_serves_what_another_stored_with_fewer_tags<S: Site>(db: S) {
    let (source, backend) = (blog(&db).await, db.open().await);
    let deploy = async |reads: Reads<Rows>, schema| {
        let finish = |it: CacheBuilder<Rows>| it.schema(schema).build(backend.store(), Json);
        let articles = Reader::with(&db, &source, reads, article, finish).await;
        let pages = Cache::builder("page").derives_from(&articles.cache);
        let pages: Cache<Rows> = pages.build(backend.store(), Json).unwrap();
        (articles, pages)
    };
    let by_key = || Reads::new().key("articles", ["slug"]);
    let reordered = Reads::new().rows("users", ["id"], first_words).key("articles", ["slug"]);
    let others = [
        (deploy(reordered, 0).await, true),
        (deploy(by_key(), 0).await, false),
        (deploy(article_reads().only_columns(["org"]), 0).await, false),
        (deploy(article_reads(), 1).await, false),
    ];
    let (articles, pages) = deploy(article_reads(), 0).await;
    for (at, ((other, other_pages), is_same)) in others.iter().enumerate() {
        other.fill(&["a"]).await;
        let inner = || other.cache.get_or_load_optional("a", || other.load("a"));
        other_pages.get_or_load_optional("home", inner).await.unwrap();
        assert!(other_pages.get("home").await.unwrap().is_some());
        // Raising an input's own schema changes no tag.
        assert_eq!(pages.get("home").await.unwrap().is_some(), *is_same || at == 3, "{at}");
        assert_eq!(articles.cache.get("a").await.unwrap().is_some(), *is_same, "{at}");
    }
}

pub(crate) async fn the_watches_serve_a_migration_and_an_uninstall<S: Site>(db: S) {
    let source = blog(&db).await;
    let watches = article_reads().watches("rows");
    db.run(&patient(&db).migration(&watches).await.unwrap()).await;
    let installed = source.rules().await.unwrap().len();
    let articles = Reader::new(&db, &source, article_reads(), article).await;
    assert_eq!((installed, source.rules().await.unwrap().len()), (2, 2));

    // A cache that has lost one of its rules gives no hit until that is back.
    articles.fill(&["a"]).await;
    source.uninstall(&watches[1]).await.unwrap();
    let error = source.sync().await.unwrap_err().to_string();
    assert!(error.contains("has been removed"), "{error}");
    assert_eq!(articles.misses(&["a", "a"]).await, ["a", "a"]);
    source.install(&watches[1]).await.unwrap();
    source.sync().await.unwrap();
    articles.check(&db, &["a"], &[(&rename("new"), &["a"])]).await;
}

pub(crate) async fn declarations_add_up_and_may_repeat_the_source<S: Site>(db: S) {
    let strict = blog(&db).await;
    let lagging: SqlSource<S::Db> = patient(&db).open().await.unwrap();
    for (source, name) in [(strict, "new"), (lagging, "newer")] {
        let builder = Cache::builder("rows").source(&source);
        let builder = builder.reads(&source, Reads::new().key("articles", ["slug"])).await.unwrap();
        let builder = builder.reads(&source, Reads::new().rows("users", ["id"], first_words));
        let cache = builder.await.unwrap().in_memory(10).unwrap();
        let articles =
            Reader::<S> { cache, events: Default::default(), pool: db.pool(), query: article };
        source.sync().await.unwrap();
        for write in
            [rename(name), format!("UPDATE articles SET title = '{name}' WHERE slug = 'a'")]
        {
            articles.fill(&["a", "b"]).await;
            let mut transaction = articles.pool.begin().await.unwrap();
            S::execute(&mut transaction, &write).await.unwrap();
            source.commit_strict(transaction).await.unwrap();
            assert_eq!(articles.misses(&["a", "b"]).await, ["a"]);
        }
    }
}
