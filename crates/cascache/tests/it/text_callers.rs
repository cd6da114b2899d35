//! Calls that name no key type. The key parameters must leave each of them unambiguous, so the
//! main check is that this file compiles.

use std::{borrow::Cow, collections::HashMap, future::ready, sync::Arc};

use cascache::{
    BatchLoader, BatchOutcome, BoxError, Cache, Entries, Entry, Error, Loader, LoadingCache, Lookup,
};

type Outcome = Result<(), BoxError>;

fn cache() -> Cache<usize> {
    Cache::builder("length").in_memory(64).unwrap()
}

async fn length(key: String) -> Result<Option<usize>, Error> {
    Ok(Some(key.len()))
}

async fn lengths(keys: Vec<String>) -> Result<HashMap<String, usize>, Error> {
    Ok(keys.into_iter().map(|key| (key.clone(), key.len())).collect())
}

#[tokio::test]
async fn closures_and_batch_loaders_are_called_as_loaders() -> Outcome {
    let (closure, batch) = (|key: String| length(key), BatchLoader::new(lengths));
    let owned = "ab".to_owned();
    assert_eq!(closure.load("a").await?, Some(1));
    assert_eq!(closure.load(&owned).await?, Some(2));
    assert_eq!(Loader::load(&length, &owned).await?, Some(2));
    assert_eq!(closure.load_many(&["ab".into()]).await?["ab"], 2);
    assert_eq!(batch.load(&owned).await?, Some(2));
    assert_eq!(batch.load_many(&[owned]).await?["ab"], 2);
    assert_eq!(Arc::new(batch).load("abc").await?, Some(3));
    Ok(())
}

/// Wraps any loader, and names the text types in its methods.
struct Doubled<L>(L);

impl<L: Loader<usize>> Loader<usize> for Doubled<L> {
    async fn load(&self, key: &str) -> Result<Option<usize>, BoxError> {
        Ok(self.0.load(key).await?.map(|it| 2 * it))
    }

    async fn load_many(&self, keys: &[String]) -> Result<HashMap<String, usize>, BoxError> {
        Ok(self.0.load_many(keys).await?.into_iter().map(|(key, it)| (key, 2 * it)).collect())
    }
}

fn over(loader: impl Loader<usize>) -> LoadingCache<usize> {
    cache().with_loader(loader)
}

#[tokio::test]
async fn with_loader_infers_each_form_of_loader() -> Outcome {
    let named: BatchLoader<_> = BatchLoader::new(|keys| lengths(keys.to_vec()));
    let forms = [
        cache().with_loader(length),
        cache().with_loader(|_| ready(Ok::<_, Error>(Some(2)))),
        cache().with_loader(|key| async move { length(key).await }),
        cache().with_loader(Arc::new(length)),
        cache().with_loader(named),
        over(over(length)),
    ];
    for loading in forms {
        assert_eq!(loading.get("ab").await?, Some(2));
    }
    assert_eq!(over(Doubled(length)).get_many(&["a", "ab"]).await?["ab"], 4);
    let inferred = Cache::builder("length").in_memory(8)?.with_loader(length);
    assert_eq!(inferred.get("a").await?, Some(1));
    Ok(())
}

#[tokio::test]
async fn a_shared_loading_cache_keeps_its_methods_with_loader_in_scope() -> Outcome {
    let (shared, key) = (Arc::new(over(length)), "ab".to_owned());
    assert_eq!(shared.get(&key).await?, Some(2));
    assert_eq!(shared.load(&key).await?, Some(2));
    shared.put(&key, 7).await?;
    assert_eq!(cache().with_loader(Arc::clone(&shared)).get(&key).await?, Some(7));
    shared.invalidate(&key).await?;
    shared.invalidate_many(&[&key]).await?;
    shared.invalidate_tag(&key).await?;
    shared.clear().await?;
    assert_eq!(shared.load_many(&[key]).await?["ab"], 2);
    Ok(())
}

#[tokio::test]
async fn a_key_is_anything_that_derefs_to_text() -> Outcome {
    let (cache, key) = (cache(), "ab".to_owned());
    cache.put(&key, 2).await?;
    assert_eq!(cache.get(&Arc::<str>::from("ab")).await?, Some(2));
    assert_eq!(cache.get(&Cow::from("ab")).await?, Some(2));
    assert_eq!(cache.get(key.as_ref()).await?, Some(2));
    assert_eq!(Cache::get(&cache, &key).await?, Some(2));
    for key in &["ab"] {
        assert_eq!(cache.entry(key).get_or_load(|| ready("0".parse())).await?, 2);
    }
    Ok(())
}

async fn each_batch_call<K: AsRef<str> + Send + Sync>(cache: &Cache<usize>, keys: &[K]) -> Outcome {
    assert_eq!(cache.get_many_or_load(keys, lengths).await?["ab"], 2);
    assert_eq!(cache.with_loader(length).get_many(keys).await?["ab"], 2);
    cache.invalidate_many(keys).await?;
    cache.invalidate_after(keys, ready(Ok::<_, Error>(()))).await?;
    let versions = cache.snapshot_versions(keys).await?;
    let writes: Vec<_> = keys.iter().map(|key| (key, 2, versions[key.as_ref()].clone())).collect();
    let outcome: BatchOutcome = cache.set_if_versions(writes, None).await?;
    assert!(outcome.keys.contains_key("ab"));
    Ok(())
}

struct Name(&'static str);

impl AsRef<str> for Name {
    fn as_ref(&self) -> &str {
        self.0
    }
}

#[tokio::test]
async fn a_batch_lists_anything_that_is_as_ref_str_and_can_be_spawned() -> Outcome {
    let story = async {
        let (cache, key) = (cache(), "ab".to_owned());
        each_batch_call(&cache, &["ab"]).await?;
        each_batch_call(&cache, &[&key]).await?;
        each_batch_call(&cache, &[Cow::from(&key)]).await?;
        each_batch_call(&cache, &[Name("ab")]).await?;
        assert_eq!(cache.get_many(&[&key]).await?.found["ab"], 2);
        assert!(cache.get_many::<&str>(&[]).await?.found.is_empty());
        Ok(())
    };
    tokio::spawn(story).await?
}

fn tagged<'a, C>(entry: Entry<'a, C>) -> Entry<'a, C> {
    entry.tags(["t"])
}

#[tokio::test]
async fn the_types_that_calls_return_are_named_without_a_key() -> Outcome {
    let (cache, loading) = (cache(), over(length));
    let entry: Entry<'_, Cache<usize>> = tagged(cache.entry("a"));
    entry.put(1).await?;
    let entry: Entry<'_, LoadingCache<usize>> = tagged(loading.entry("a"));
    assert_eq!(entry.get().await?, Some(1));
    let entries: Entries<'_, Cache<usize>, &str> = cache.entries(&["ab"]);
    entries.get_or_load(lengths).await?;
    let Lookup { found, missing, .. }: Lookup<usize> = cache.get_many(&["a", "ab", "c"]).await?;
    assert_eq!((found.len(), missing), (2, vec!["c".to_owned()]));
    Ok(())
}
