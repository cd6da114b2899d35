//! A loader, or a lower layer, as the engine's source.

use std::{collections::HashMap, sync::Arc};

use cascache_core::{BoxFuture, Error};

use crate::{
    cache::Cache,
    engine::{Answer, Call, Loaded, Options, Source, Upstream, Wanted, load_error},
    storage::Value,
};

use super::Loader;

pub(super) struct FromLoader<L>(pub(super) L);

impl<V: Value, L: Loader<V>> Upstream<V> for FromLoader<L> {
    fn load<'a>(
        &'a self,
        wanted: &'a [Wanted<'a>],
    ) -> BoxFuture<'a, Result<Vec<Loaded<V>>, Error>> {
        Box::pin(async move {
            if let [only] = wanted {
                return Ok(vec![Loaded::new(self.0.load(only.key).await.map_err(load_error)?)]);
            }
            let values = self.0.load_many(&Wanted::keys(wanted)).await.map_err(load_error)?;
            Ok(Loaded::in_order(wanted, values))
        })
    }
}

pub(super) struct FromLayer<V> {
    pub(super) cache: Cache<V>,
    pub(super) upstream: Arc<dyn Upstream<V>>,
}

impl<V: Value> Upstream<V> for FromLayer<V> {
    fn load<'a>(
        &'a self,
        wanted: &'a [Wanted<'a>],
    ) -> BoxFuture<'a, Result<Vec<Loaded<V>>, Error>> {
        Box::pin(async move {
            // The lower entry gets the upper one's tags, so that a tag invalidates both.
            let mut groups: HashMap<&[&str], Vec<usize>> = HashMap::new();
            for (at, wanted) in wanted.iter().enumerate() {
                groups.entry(&wanted.tags).or_default().push(at);
            }
            let mut loaded: Vec<_> = wanted.iter().map(|_| Loaded::new(None)).collect();
            for (tags, places) in groups {
                let mut options = Options::default();
                options.add_tags(tags);
                let keys: Vec<&str> = places.iter().map(|&at| wanted[at].key).collect();
                let call = Call::new(&options, true, (keys.len() > 1).then_some(keys.len()));
                let source = Source::Owned(Arc::clone(&self.upstream));
                let answers = self.cache.engine.load(&keys, call, false, source).await?;
                for (at, answer) in places.into_iter().zip(answers) {
                    loaded[at] = copy_of(answer, tags);
                }
            }
            Ok(loaded)
        })
    }
}

fn copy_of<V>(answer: Answer<V>, snapshotted: &[&str]) -> Loaded<V> {
    let unseen_tag = answer.tags().iter().any(|tag| !snapshotted.contains(&tag.name()));
    Loaded { private: answer.private || unseen_tag, value: answer.value, limit: answer.limit }
}
