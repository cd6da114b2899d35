//! Options that invalidate a value along with something else: a tag, or another cached value.

use std::sync::Arc;

use super::CacheBuilder;
use crate::cache::Cache;

/// # Invalidating related values
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Gives each stored value the tags that your function returns for it, such as one tag for each
    /// row that its query joined. If you call this several times, a value gets the tags from every
    /// function.
    ///
    /// A value is not stored if one of its tags was invalidated while it was loading. With a shared
    /// store such as Redis, the cache must know the tags before the load to check that. It uses
    /// those that the key had last time, so each process's first load of a key is not stored.
    ///
    /// A value may have up to 16,384 tags, and an absence has none. The function must return equal
    /// tags for equal values. If it panics, so does the call that loaded the value, and nothing is
    /// stored. Entries that are already in a shared store lack the new tags, so raise the
    /// [`schema`](Self::schema) when you add or change the function.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), cascache::Error> {
    /// let authors = cascache::Cache::builder("author")
    ///     .tags_from(|_slug: &str, id: &u64| vec![format!("user:{id}")])
    ///     .in_memory(100)?;
    /// authors.get_or_load("hello-world", async || std::io::Result::Ok(7)).await?;
    ///
    /// authors.invalidate_tag("user:7").await?;
    /// assert_eq!(authors.get("hello-world").await?, None);
    /// # Ok(())
    /// # }
    /// ```
    pub fn tags_from(self, tags: impl Fn(&str, &V) -> Vec<String> + Send + Sync + 'static) -> Self {
        self.tag_rule(move |key, value| value.map(|value| tags(key, value)).unwrap_or_default())
    }

    /// Declares that this cache's loaders read the cache `input`. Invalidating an entry that a
    /// loader read there then also invalidates the loader's result, on every replica.
    ///
    /// The declaration also covers the caches that `input` derives from, and a loader may read its
    /// own cache without one. Give every replica the same declarations, or they will miss on each
    /// other's entries. A cache on a shared store cannot derive from one whose fences are local,
    /// such as an `in_memory` cache.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), cascache::Error> {
    /// use cascache::Cache;
    ///
    /// let names: Cache<String> = Cache::builder("name").in_memory(100)?;
    /// let pages: Cache<String> = Cache::builder("page").derives_from(&names).in_memory(100)?;
    /// let name = || names.get_or_load("7", async || std::io::Result::Ok("Ada".to_owned()));
    /// pages.get_or_load("home", async || name().await.map(|it| format!("<p>{it}</p>"))).await?;
    ///
    /// names.invalidate("7").await?;
    /// assert_eq!(pages.get("home").await?, None);
    /// # Ok(())
    /// # }
    /// ```
    pub fn derives_from<I, K: ?Sized>(mut self, input: &Cache<I, K>) -> Self {
        self.derives_from.extend_from_slice(input.engine.inputs.caches());
        self.policy.digest = self.policy.digest.wrapping_add(input.engine.policy.digest);
        self
    }

    /// Adds a [rule](crate::engine::TagRule). One that ignores the value also tags absences, and
    /// costs no extra load with shared fences.
    pub(crate) fn tag_rule(
        mut self,
        rule: impl Fn(&str, Option<&V>) -> Vec<String> + Send + Sync + 'static,
    ) -> Self {
        self.policy.tag_rules.push(Arc::new(rule));
        self
    }
}

#[cfg(all(test, feature = "quickcache"))]
mod tests {
    use std::{io, time::Duration};

    use crate::Cache;

    #[tokio::test]
    async fn a_rule_that_ignores_the_value_tags_an_absence_too() {
        let builder = Cache::<u8>::builder("page").negative_ttl(Duration::from_secs(600));
        let cache = builder.tag_rule(|_, _| vec!["any".to_owned()]).in_memory(10).unwrap();
        let read = |row| cache.get_or_load_optional("k", async move || io::Result::Ok(row));
        assert_eq!((read(None).await.unwrap(), read(Some(1)).await.unwrap()), (None, None));
        cache.invalidate_tag("any").await.unwrap();
        assert_eq!(read(Some(1)).await.unwrap(), Some(1));
    }
}
