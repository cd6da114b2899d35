//! Readers and writers that race over a few rows.

use std::{convert::Infallible, ops::Range, time::Duration};

use cascache::{Cache, Error};
use cascache_testkit::Floor;
use fastrand::Rng;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    Note,
    journal::{Line, Reads, Tick, now},
    wait::PATIENCE,
};

pub(crate) const ROWS: usize = 16;

/// Rows come in groups of this many, which batches and tags cover.
pub(crate) const GROUP: usize = 4;

const READERS: usize = 3;
const WRITERS: usize = 3;
const SCAN_PAUSE: Duration = Duration::from_millis(40);

/// A cache that can be put to work.
pub(super) trait Workload: Clone + Send + Sync + 'static {
    /// Reads `row` and perhaps others, and gives what it found for each.
    fn read(
        &self,
        row: usize,
        random: &mut Rng,
    ) -> impl Future<Output = Result<Vec<(usize, String)>, Error>> + Send;

    /// What is cached for each of `keys`. It loads nothing.
    fn scan(
        &self,
        keys: &[&str],
    ) -> impl Future<Output = Result<Vec<Option<String>>, Error>> + Send;

    /// Invalidates `row` and perhaps others, and says which.
    fn write(
        &self,
        row: usize,
        random: &mut Rng,
    ) -> impl Future<Output = Result<Range<usize>, Error>> + Send;

    /// Reads and writes for ever, at a pace that leaves the CPU to other replicas.
    async fn work(self, seed: u64) {
        let (mut seeds, mut tasks) = (Rng::with_seed(seed), JoinSet::new());
        for _ in 0..READERS {
            tasks.spawn(keep_reading(self.clone(), seeds.fork()));
        }
        for _ in 0..WRITERS {
            tasks.spawn(keep_writing(self.clone(), seeds.fork()));
        }
        tasks.spawn(keep_scanning(self));
        tasks.join_all().await;
    }
}

async fn keep_reading(cache: impl Workload, mut random: Rng) {
    loop {
        let (row, started) = (random.usize(..ROWS), now());
        let found = attempt(cache.read(row, &mut random), Note::FailedRead).await;
        for (row, value) in found.into_iter().flatten() {
            record_read(row, started, &value);
        }
        if random.u8(..16) == 0 {
            sleep(Duration::from_millis(random.u64(1..16))).await;
        }
    }
}

/// Looks at every row at once, and is mostly asleep. A process that is resumed therefore reads all
/// of its copies before it has heard from Redis.
async fn keep_scanning(cache: impl Workload) {
    let keys: Vec<String> = (0..ROWS).map(|row| row.to_string()).collect();
    let keys: Vec<&str> = keys.iter().map(String::as_str).collect();
    loop {
        sleep(SCAN_PAUSE).await;
        let started = now();
        let found = attempt(cache.scan(&keys), Note::FailedRead).await;
        for (row, value) in found.into_iter().flatten().enumerate() {
            value.inspect(|value| record_read(row, started, value));
        }
    }
}

async fn keep_writing(cache: impl Workload, mut random: Rng) {
    loop {
        sleep(Duration::from_millis(random.u64(..300))).await;
        let (row, called) = (random.usize(..ROWS), now());
        if let Some(rows) = attempt(cache.write(row, &mut random), Note::FailedWrite).await {
            let floor = Floor { version: called, since: now() };
            rows.for_each(|row| Line::Floor(row, floor).record());
            Note::Write.record();
        }
    }
}

pub(crate) async fn attempt<T, E>(
    call: impl Future<Output = Result<T, E>>,
    failure: Note,
) -> Option<T> {
    let outcome = timeout(PATIENCE, call).await.map_err(|_| Note::HungCall);
    outcome.and_then(|result| result.map_err(|_| failure)).inspect_err(|note| note.record()).ok()
}

/// The source's value: the key, and as its version the time at which the load began.
pub(super) fn sample(key: &str) -> String {
    format!("{key} {}", now())
}

/// Reads the source, and then takes a while to answer, so that writes can overtake it.
pub(super) async fn load(keys: Vec<String>, delay: Duration) -> Vec<(String, String)> {
    let rows = keys.into_iter().map(|key| (key.clone(), sample(&key))).collect();
    Note::Load.record();
    sleep(delay).await;
    rows
}

pub(crate) fn load_time(random: &mut Rng) -> Duration {
    Duration::from_millis(if random.u8(..4) == 0 { random.u64(..40) } else { 0 })
}

pub(crate) fn record_read(row: usize, started: Tick, value: &str) {
    if let Some(read) = parse_read(row, started, value) {
        Line::Reads(read).record();
    }
}

/// Notes a wrong value, unless `value` is a [`sample`] of `row`.
pub(super) fn parse_read(row: usize, started: Tick, value: &str) -> Option<Reads> {
    let loaded = value.split_once(' ').filter(|(key, _)| key.parse() == Ok(row));
    let loaded = loaded.and_then(|(_, loaded)| loaded.parse().ok());
    if loaded.is_none() {
        Note::WrongValue.record();
    }
    Some(Reads::one(row, loaded?, started))
}

/// The rows in the group of `row`, and their keys.
pub(crate) fn group(row: usize) -> (Range<usize>, Vec<String>) {
    let first = row - row % GROUP;
    let rows = first..first + GROUP;
    (rows.clone(), rows.map(|row| row.to_string()).collect())
}

/// Every load of a row in the upper half carries its group's tag.
fn tag(row: usize) -> Option<String> {
    (row >= ROWS / 2).then(|| format!("group:{}", row / GROUP))
}

impl Workload for Cache<String> {
    async fn read(&self, row: usize, random: &mut Rng) -> Result<Vec<(usize, String)>, Error> {
        let (key, delay) = (row.to_string(), load_time(random));
        let many = async |keys| Ok::<_, Infallible>(load(keys, delay).await);
        let one = async || many(vec![key.clone()]).await.map(|mut rows| rows.remove(0).1);
        Ok(match random.u8(..8) {
            0 => {
                let (rows, keys) = group(row);
                let mut found = self.entries(&keys).tags(tag(row)).get_or_load(many).await?;
                rows.map(|row| (row, found.remove(&row.to_string()).unwrap_or_default())).collect()
            }
            1 => self.get(&key).await?.map(|value| (row, value)).into_iter().collect(),
            _ => vec![(row, self.entry(&key).tags(tag(row)).get_or_load(one).await?)],
        })
    }

    async fn scan(&self, keys: &[&str]) -> Result<Vec<Option<String>>, Error> {
        let mut found = self.get_many(keys).await?.found;
        Ok(keys.iter().map(|&key| found.remove(key)).collect())
    }

    async fn write(&self, row: usize, random: &mut Rng) -> Result<Range<usize>, Error> {
        let (rows, keys) = group(row);
        match (random.u8(..64), tag(row)) {
            (0, _) => self.clear().await.map(|()| 0..ROWS),
            (1..8, Some(tag)) => self.invalidate_tag(&tag).await.map(|()| rows),
            (1..12, _) => self.invalidate_many(&keys).await.map(|()| rows),
            _ => self.invalidate(&row.to_string()).await.map(|()| row..row + 1),
        }
    }
}
