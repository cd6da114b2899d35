//! Every way of reading a [`Cache`], and the loaders behind them. The loader of a derived key makes
//! the same calls as a reader.

use std::{collections::HashMap, sync::Arc};

use cascache::{Cache, LoadingCache};
use cascache_core::{BoxError, BoxFuture, Error};
use fastrand::Rng;

use super::{Source, referee::Reading, sample::Origin};

/// A row's tag is the one at its number, modulo this length.
pub(super) const TAGS: [&str; 3] = ["red", "green", "blue"];

/// The first level that is in the second cache, if there is one.
const SECOND_CACHE: usize = 2;

/// One replica's caches.
pub(super) struct Reader {
    source: Source,
    caches: Vec<LoadingCache<String>>,
}

/// One read call: its caches, its tags, and where its answers are judged.
struct Call<'a> {
    cache: &'a Cache<String>,
    loading: &'a LoadingCache<String>,
    reading: Reading<'a>,
    tags: Vec<&'static str>,
    /// Only a loader's reads are inherited, so a derived key is never filled by hand.
    derived: bool,
}

impl Call<'_> {
    fn is_tagged(&self) -> bool {
        !self.tags.is_empty()
    }

    /// Judges the answer of a loading call, in which a key that is left out is absent.
    fn saw_all(&self, found: &HashMap<String, String>, call: &'static str) -> Vec<Origin> {
        let saw = |key: &str| self.reading.saw(key, found.get(key).map(String::as_str), call);
        self.reading.keys().into_iter().flat_map(saw).collect()
    }
}

impl Reader {
    pub(super) fn new(source: &Source, caches: &[&Cache<String>]) -> Arc<Self> {
        Arc::new_cyclic(|reader: &std::sync::Weak<Self>| {
            let reader = reader.clone();
            let loader = move |key: String| {
                let reader = reader.upgrade();
                async move {
                    let reader = reader.ok_or("the run has ended")?;
                    Ok::<_, BoxError>(reader.find(&key, false).await?)
                }
            };
            let caches = caches.iter().map(|cache| cache.with_loader(loader.clone())).collect();
            Self { source: source.clone(), caches }
        })
    }

    /// The place of the cache that holds `row`.
    pub(super) fn place(&self, row: usize) -> usize {
        usize::from(self.caches.len() > 1 && self.source.referee().rows.level(row) >= SECOND_CACHE)
    }

    pub(super) fn cache_of(&self, row: usize) -> &LoadingCache<String> {
        &self.caches[self.place(row)]
    }

    /// Reads rows of one level by a random call, and returns where the answers came from.
    pub(super) fn read(
        &self,
        rows: Vec<usize>,
        random: &mut Rng,
    ) -> BoxFuture<'_, Result<Vec<Origin>, Error>> {
        let (referee, loading) = (self.source.referee(), self.cache_of(rows[0]));
        let (path, tagged, batched) = (random.u8(..5), random.u8(..3) == 0, rows.len() > 1);
        let call = Call {
            cache: loading.cache(),
            loading,
            tags: rows.iter().filter(|_| tagged).map(|row| TAGS[row % TAGS.len()]).collect(),
            derived: referee.rows.level(rows[0]) > 0,
            reading: referee.begin_read(rows),
        };
        if batched {
            Box::pin(self.read_many(call, path))
        } else {
            Box::pin(self.read_one(call, path))
        }
    }

    async fn read_one(&self, call: Call<'_>, path: u8) -> Result<Vec<Origin>, Error> {
        let (cache, key, tagged) = (call.cache, call.reading.key(), call.is_tagged());
        let entry = || cache.entry(key).tags(call.tags.clone());
        let (load, find) = (|| self.load(key, tagged), || self.find(key, tagged));
        let (name, value) = match (path, tagged) {
            (0, false) => ("get_or_load", Some(cache.get_or_load(key, load).await?)),
            (0, true) => ("get_or_load", Some(entry().get_or_load(load).await?)),
            (1, false) => ("get_or_load_optional", cache.get_or_load_optional(key, find).await?),
            (1, true) => ("get_or_load_optional", entry().get_or_load_optional(find).await?),
            (2, _) => ("fetch", Some(entry().fetch(load).await?.value)),
            (3, _) => ("a loading cache's get", call.loading.get(key).await?),
            _ => match cache.get(key).await? {
                Some(hit) => ("get", Some(hit)),
                None if call.derived => ("get_or_load", Some(entry().get_or_load(load).await?)),
                None => {
                    let version = entry().snapshot_version().await?;
                    let value = load().await?;
                    entry().set_if_version(value.clone(), version).await?;
                    ("a fill by hand", Some(value))
                }
            },
        };
        Ok(call.reading.saw(key, value.as_deref(), name))
    }

    async fn read_many(&self, call: Call<'_>, path: u8) -> Result<Vec<Origin>, Error> {
        let (keys, tagged) = (call.reading.keys(), call.is_tagged());
        let find = |missing| self.find_many(missing, tagged);
        let found = match (path, tagged) {
            (2, _) => call.loading.get_many(&keys).await?,
            (3.., _) if !call.derived => return self.fill_many_by_hand(call).await,
            (_, false) => call.cache.get_many_or_load(&keys, find).await?,
            (_, true) => {
                call.cache.entries(&keys).tags(call.tags.clone()).get_or_load(find).await?
            }
        };
        let name = if path == 2 { "a loading cache's get_many" } else { "a batch load" };
        Ok(call.saw_all(&found, name))
    }

    async fn fill_many_by_hand(&self, call: Call<'_>) -> Result<Vec<Origin>, Error> {
        let (cache, keys) = (call.cache, call.reading.keys());
        let (lookup, mut origins) = (cache.get_many(&keys).await?, Vec::new());
        for (key, value) in &lookup.found {
            origins.extend(call.reading.saw(key, Some(value), "get_many"));
        }
        if lookup.missing.is_empty() {
            return Ok(origins);
        }
        let versions = cache.entries(&keys).tags(call.tags.clone()).snapshot_versions().await?;
        let all = keys.iter().map(|&key| key.to_owned()).collect();
        let found = self.find_many(all, call.is_tagged()).await?;
        let version = |key: &str| versions[key].clone();
        let writes: Vec<_> =
            found.iter().map(|(key, it)| (key, it.clone(), version(key))).collect();
        cache.set_if_versions(writes, None).await?;
        Ok(call.saw_all(&found, "a batch fill by hand"))
    }

    /// Loads a key even if its row is deleted.
    async fn load(&self, key: &str, tagged: bool) -> Result<String, Error> {
        let began = self.source.referee().begin_load();
        let inputs = self.read_inputs(key).await?;
        self.source.linger().await;
        Ok(self.source.referee().end_load(key, began, tagged, inputs))
    }

    async fn find(&self, key: &str, tagged: bool) -> Result<Option<String>, Error> {
        Ok(self.find_many(vec![key.to_owned()], tagged).await?.remove(key))
    }

    async fn find_many(
        &self,
        mut keys: Vec<String>,
        tagged: bool,
    ) -> Result<HashMap<String, String>, Error> {
        let (referee, began) = (self.source.referee(), self.source.referee().begin_load());
        keys.retain(|key| !referee.finds_nothing(key, began, tagged));
        let mut inputs = Vec::new();
        for key in &keys {
            inputs.push(self.read_inputs(key).await?);
        }
        self.source.linger().await;
        let mut found = HashMap::new();
        for (key, inputs) in keys.into_iter().zip(inputs) {
            let value = referee.end_load(&key, began, tagged, inputs);
            found.insert(key, value);
        }
        Ok(found)
    }

    async fn read_inputs(&self, key: &str) -> Result<Vec<Origin>, Error> {
        let (rows, mut origins) = (&self.source.referee().rows, Vec::new());
        for inputs in rows.inputs(rows.row(key)) {
            origins.extend(self.read(inputs, &mut self.source.fork()).await?);
        }
        Ok(origins)
    }
}
