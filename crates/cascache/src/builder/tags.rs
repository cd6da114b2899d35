//! Tags that the cache gives its entries, whichever call stores them.

use std::sync::Arc;

use super::CacheBuilder;

/// Tags that come from the value.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Gives each stored value the tags that `tags` returns for it, such as one for each row that
    /// its query joined. If you call it several times, a value gets the tags of them all.
    ///
    /// A value is not stored if one of its tags was invalidated while it loaded. With shared fences,
    /// it is stored only under tags that this process has seen on the key before, so a key's first
    /// load is not stored.
    ///
    /// A value may have 16,384 tags, and an absence has none. `tags` must give equal tags for equal
    /// values. If it panics, so does the call that loaded, and nothing is stored. When you add or
    /// change it for a shared store, raise the [`schema`](Self::schema).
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
