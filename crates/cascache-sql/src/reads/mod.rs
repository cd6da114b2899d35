//! [`Reads`]: what a cached value reads, said beside its loader. It becomes watches and tags.

mod install;
mod matcher;
mod read;

use std::{fmt, sync::Arc};

use cascache_core::Key;
pub(crate) use install::Installed;
use read::{Match, Read};

use crate::watch::Watch;

/// The rows that a cache's loader reads, for the `reads` option of the cache's builder.
///
/// Give it one line for each table in the loader's query. A change to any of those rows then
/// invalidates the value, whoever makes it.
///
/// ```no_run
/// use cascache::Cache;
/// use cascache_sql::{Dialect, Reads, SqlSource};
///
/// #[derive(Clone)]
/// struct Article {
///     author_id: i64,
///     author_name: String,
/// }
///
/// async fn articles(db: &SqlSource<impl Dialect>) -> Result<Cache<Article>, cascache::Error> {
///     // SELECT ... FROM articles JOIN users ON users.id = author_id WHERE slug = $1
///     let reads = Reads::new()
///         .key("articles", ["slug"])
///         .rows("users", ["id"], |article: &Article| [article.author_id]);
///     Cache::builder("article").reads(db, reads).await?.in_memory(10_000)
/// }
/// ```
///
/// Tables and columns are spelled as the catalog has them, without quotes. A matched column may hold
/// integers, text, UUIDs, booleans or byte strings. On PostgreSQL it may also hold dates or enums, or
/// be an array, which matches each of its elements.
///
/// A key that no row could have, such as `007` for a column of integers, is loaded but not cached,
/// and the cache raises a warning.
#[must_use]
pub struct Reads<V> {
    reads: Vec<Read<V>>,
    /// A method that was called before there was anything for it to change.
    misplaced: Option<&'static str>,
}

impl<V> Reads<V> {
    /// A declaration that names nothing yet.
    pub fn new() -> Self {
        Self { reads: Vec::new(), misplaced: None }
    }

    /// The value reads the rows whose `columns` equal the cache's key, part by part. There may be
    /// one such row, many or none. With one column, the whole key is compared and never split.
    pub fn key(
        self,
        table: impl Into<String>,
        columns: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.add(table.into(), columns, Match::Key)
    }

    /// The value reads the rows whose `columns` equal the first parts of a tuple key. With the key
    /// `(author, page)`, a change to one of an author's rows invalidates all of that author's pages.
    pub fn key_prefix(
        self,
        table: impl Into<String>,
        columns: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.add(table.into(), columns, Match::KeyPrefix)
    }

    /// The value reads the rows that it names itself: those whose `columns` equal one of the `keys`.
    /// For several columns, each key is a tuple.
    ///
    /// An absence names no rows, and a value cannot name a row that its query filtered out. Cover
    /// those with another line. If `keys` comes to name more rows in a later deploy, raise the
    /// cache's `schema`.
    pub fn rows<Keys>(
        self,
        table: impl Into<String>,
        columns: impl IntoIterator<Item = impl Into<String>>,
        keys: impl Fn(&V) -> Keys + Send + Sync + 'static,
    ) -> Self
    where
        Keys: IntoIterator<Item: Key>,
    {
        let show = move |value: &V, see: &mut dyn FnMut(&str)| {
            keys(value).into_iter().for_each(|key| see(&key.key_text()));
        };
        self.add(table.into(), columns, Match::Rows(Arc::new(show)))
    }

    /// The value reads any row of the table. This is one tag on every entry, so a change costs one
    /// invalidation however many entries there are.
    pub fn any_row(self, table: impl Into<String>) -> Self {
        self.add(table.into(), [""; 0], Match::AnyRow)
    }

    /// Narrows the line before it: an update counts only if it changes one of these columns, or one
    /// that the line matches. Inserts and deletes always count. Further calls add to the list.
    ///
    /// Name every column that the query uses, also those that it only joins, filters or sorts by.
    /// Default: every update counts, except one that changes nothing on PostgreSQL.
    pub fn only_columns(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let names = names.into_iter().map(Into::into);
        self.change("only_columns", |read| read.only_columns.get_or_insert_default().extend(names))
    }

    /// Names the schema of the table in the line before it, on PostgreSQL. Default: the first on
    /// the search path that has the table.
    pub fn schema(self, schema: impl Into<String>) -> Self {
        self.change("schema", |read| read.schema = Some(schema.into()))
    }

    /// The watches that this becomes for the cache called `namespace`, one for each line. They are
    /// for [`migration`](crate::SqlSourceBuilder::migration) and
    /// [`uninstall`](crate::SqlSource::uninstall), which refuse those of a malformed declaration.
    pub fn watches(&self, namespace: &str) -> Vec<Watch> {
        self.reads.iter().map(|read| read.watch(namespace).malformed(self.fault())).collect()
    }

    fn add(
        mut self,
        table: String,
        columns: impl IntoIterator<Item = impl Into<String>>,
        by: Match<V>,
    ) -> Self {
        let columns = columns.into_iter().map(Into::into).collect();
        self.reads.push(Read { schema: None, table, columns, by, only_columns: None });
        self
    }

    fn change(mut self, method: &'static str, change: impl FnOnce(&mut Read<V>)) -> Self {
        match self.reads.last_mut() {
            Some(read) => change(read),
            None => self.misplaced = Some(method),
        }
        self
    }

    /// What is wrong with it, as far as can be told without the database.
    fn fault(&self) -> Option<String> {
        const LINES: &str = "key, key_prefix, rows or any_row";
        match self.misplaced {
            _ if self.reads.is_empty() => Some(format!("it names no table: call {LINES}")),
            Some(method) => Some(format!("{method} has no table yet: call it after {LINES}")),
            None => self.reads.iter().find_map(Read::fault),
        }
    }
}

impl<V> Default for Reads<V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<V> Clone for Reads<V> {
    fn clone(&self) -> Self {
        Self { reads: self.reads.clone(), misplaced: self.misplaced }
    }
}

impl<V> fmt::Debug for Reads<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.reads.iter().map(Read::describe)).finish()
    }
}
