//! Caches that declare what they read, over a small blog.

pub(crate) mod bad_input;
pub(crate) mod lines;
pub(crate) mod mistakes;
pub(crate) mod setups;

use std::{convert::Infallible, sync::Arc};

use cascache::{
    Cache, CacheBuilder, Origin,
    event::{EventKind, Unfit},
};
use cascache_sql::{Reads, SqlSource, sqlx::Pool};

use super::{
    Site,
    process::{Events, patient},
};
use crate::fixture::HOUR;

/// The one column of a query's rows. No rows at all are an absence.
pub(crate) type Rows = Vec<String>;

/// The query for a key.
pub(crate) type Query = fn(&str) -> String;

const TABLES: &str = "
    CREATE TABLE articles (slug TEXT PRIMARY KEY, author BIGINT, title TEXT, views INT);
    INSERT INTO articles VALUES ('a', 1, 'A', 0), ('b', 2, 'B', 0), ('c:d', 1, 'C', 0)";

/// Creates the articles, and gives a strict source.
pub(crate) async fn blog<S: Site>(db: &S) -> SqlSource<S::Db> {
    db.run(TABLES).await;
    patient(db).open().await.unwrap().strict()
}

/// An article's author's id and name, and its title.
fn article(slug: &str) -> String {
    format!(
        "SELECT author || ' ' || name || ' ' || title FROM articles JOIN users ON id = author \
         WHERE slug = '{slug}'"
    )
}

fn first_words(rows: &Rows) -> Vec<String> {
    rows.iter().map(|row| row.split(' ').next().unwrap().to_owned()).collect()
}

fn article_reads() -> Reads<Rows> {
    Reads::new().key("articles", ["slug"]).rows("users", ["id"], first_words)
}

/// A cache with its loader.
pub(crate) struct Reader<S: Site> {
    pub(crate) cache: Cache<Rows>,
    pub(crate) events: Arc<Events>,
    pool: Pool<S::Db>,
    query: Query,
}

impl<S: Site> Reader<S> {
    pub(crate) async fn new(
        db: &S,
        source: &SqlSource<S::Db>,
        reads: Reads<Rows>,
        query: Query,
    ) -> Self {
        Self::with(db, source, reads, query, |it| it.in_memory(100)).await
    }

    async fn with(
        db: &S,
        source: &SqlSource<S::Db>,
        reads: Reads<Rows>,
        query: Query,
        finish: impl FnOnce(CacheBuilder<Rows>) -> Result<Cache<Rows>, cascache::Error>,
    ) -> Self {
        let events = Arc::<Events>::default();
        let builder = Cache::builder("rows").ttl(HOUR).negative_ttl(HOUR).hooks(events.clone());
        let cache = finish(builder.reads(source, reads).await.unwrap()).unwrap();
        source.sync().await.unwrap();
        Self { cache, events, pool: db.pool(), query }
    }

    async fn load(&self, key: &str) -> Result<Option<Rows>, Infallible> {
        let rows = S::column(&self.pool, &(self.query)(key)).await;
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }

    /// Whether it was a hit. The answer must be the query's.
    async fn hits(&self, key: &str) -> bool {
        let read = self.cache.entry(key).fetch_optional(|| self.load(key)).await.unwrap();
        assert_eq!(read.value, self.load(key).await.unwrap(), "{key} is stale");
        read.origin == Origin::Fresh
    }

    /// With shared fences, the first load only learns the value's tags.
    pub(crate) async fn fill(&self, keys: &[&str]) {
        for key in keys {
            assert!(self.hits(key).await || self.hits(key).await || self.hits(key).await, "{key}");
        }
    }

    /// Checks that each write ends the keys that are listed beside it, and no other of `keys`.
    pub(crate) async fn check(&self, db: &S, keys: &[&str], writes: &[(&str, &[&str])]) {
        for (write, expected) in writes {
            self.fill(keys).await;
            db.run(write).await;
            assert_eq!(self.misses(keys).await, *expected, "{write}");
        }
    }

    pub(crate) async fn misses<'a>(&self, keys: &[&'a str]) -> Vec<&'a str> {
        let mut misses = Vec::new();
        for key in keys {
            misses.extend((!self.hits(key).await).then_some(key));
        }
        misses
    }

    /// Checks that each key is answered but never cached, and that one warning says `why`.
    pub(crate) async fn refuses(&self, keys: &[&str], why: &str) {
        let unfit = || {
            let is_unfit =
                |it: &EventKind| matches!(it, EventKind::Uncached { reason: Unfit::BadTag });
            self.events.pick(|kind| is_unfit(kind).then_some(())).len()
        };
        let before = unfit();
        for _ in 0..2 {
            assert_eq!(self.misses(keys).await, keys);
        }
        assert_eq!(unfit() - before, 2 * keys.len());
        let warnings = self.warnings();
        assert!(matches!(warnings[..], [warning] if warning.contains(why)), "{warnings:?}");
    }

    fn warnings(&self) -> Vec<&'static str> {
        self.events.pick(|kind| match kind {
            EventKind::Warning { message } => Some(*message),
            _ => None,
        })
    }
}

/// What holds on both databases. `$site` is a type that implements [`Site`].
macro_rules! declared_tests {
    ($site:ty) => {
        declared_tests!(
            $site, lines:
            a_join_ends_with_its_own_row_and_the_rows_that_it_names,
            a_key_of_several_columns_is_matched_part_by_part,
            a_prefix_ends_every_page_of_its_list,
            a_value_names_a_thousand_rows_by_several_columns,
            any_row_is_one_tag_on_every_entry,
            only_columns_narrows_the_last_line_alone,
            an_absence_or_a_filter_names_no_rows,
            names_and_values_of_a_declaration_stay_text,
            the_names_of_the_tags_are_frozen,
        );
        declared_tests!(
            $site, setups:
            a_join_is_followed_in_every_store_by_every_kind_of_source,
            batches_layers_and_derived_values_end_with_the_named_rows,
            no_call_stores_a_key_that_no_row_could_have,
            no_deploy_serves_what_another_stored_with_fewer_tags,
            the_watches_serve_a_migration_and_an_uninstall,
            declarations_add_up_and_may_repeat_the_source,
        );
        declared_tests!(
            $site, bad_input:
            a_bad_declaration_is_named_and_changes_nothing,
            a_closure_that_panics_fails_its_own_call_and_stores_nothing,
        );
        declared_tests!(
            $site, mistakes:
            a_forgotten_table_is_found_by_the_audit,
            a_wrong_column_is_refused_warned_of_or_found_by_the_audit,
            swapped_tuple_parts_are_warned_of_or_found_by_the_audit,
            a_wrong_cache_name_cannot_be_written,
            a_key_that_the_table_cannot_spell_is_warned_of,
            a_lookup_that_ignores_case_is_found_by_the_audit,
        );
    };
    ($site:ty, $module:ident: $($case:ident,)*) => {
        $(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $case() {
                crate::source::declared::$module::$case(<$site>::create().await).await;
            }
        )*
    };
}
