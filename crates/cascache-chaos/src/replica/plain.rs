//! Plain cache-aside, which shows that the count finds stale reads where there are some.

use std::{ops::Range, time::Duration};

use cascache::{
    Error,
    core::{Bytes, Item, Provider},
    redis::RedisProvider,
};
use fastrand::Rng;

use super::workload::{Workload, load, load_time};
use crate::Note;

const TTL: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(super) struct CacheAside(pub(super) RedisProvider);

fn text(bytes: Bytes) -> String {
    String::from_utf8_lossy(&bytes).into_owned()
}

impl Workload for CacheAside {
    async fn read(&self, row: usize, random: &mut Rng) -> Result<Vec<(usize, String)>, Error> {
        if let Some(hit) = self.0.get(&row.to_string()).await? {
            Note::StoreHit.record();
            return Ok(vec![(row, text(hit))]);
        }
        let (key, value) = load(vec![row.to_string()], load_time(random)).await.remove(0);
        self.0.set(Item::new(&key, value.clone().into(), TTL)).await?;
        Ok(vec![(row, value)])
    }

    async fn scan(&self, keys: &[&str]) -> Result<Vec<Option<String>>, Error> {
        Ok(self.0.get_many(keys).await?.into_iter().map(|hit| hit.map(text)).collect())
    }

    async fn write(&self, row: usize, _: &mut Rng) -> Result<Range<usize>, Error> {
        self.0.delete(&row.to_string()).await.map(|()| row..row + 1)
    }
}
