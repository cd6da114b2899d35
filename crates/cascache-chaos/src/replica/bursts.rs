//! Reads as fast as a near cache answers, with one line of the journal for each run of equal
//! answers.

use std::time::Duration;

use cascache::Cache;
use tokio::time::sleep;

use super::workload::{ROWS, attempt, parse_read};
use crate::{
    Note,
    journal::{Line, Reads, now},
};

/// How often a burst goes over the rows.
const SWEEPS: usize = 128;
/// A read that takes longer has probably asked Redis.
const SLOW_NANOS: u64 = 50_000;
const PAUSE: Duration = Duration::from_millis(8);

pub(super) async fn keep_bursting(cache: Cache<String>) {
    let keys: Vec<String> = (0..ROWS).map(|row| row.to_string()).collect();
    loop {
        sleep(PAUSE).await;
        burst(&cache, &keys).await;
    }
}

/// A row that misses or is slow is left out of the rest of the burst. If the process is killed, the
/// runs that it has not recorded are neither judged nor counted.
async fn burst(cache: &Cache<String>, keys: &[String]) {
    let (mut runs, mut left_out) = ([None::<Reads>; ROWS], [false; ROWS]);
    for row in (0..ROWS).cycle().take(SWEEPS * ROWS) {
        if left_out[row] {
            continue;
        }
        let started = now();
        let found = attempt(cache.get(&keys[row]), Note::FailedRead).await.flatten();
        left_out[row] = found.is_none() || now() - started > SLOW_NANOS;
        let read = found.and_then(|value| parse_read(row, started, &value));
        if let Some(ended) = read.and_then(|read| read.fold_into(&mut runs[row])) {
            Line::Reads(ended).record();
        }
    }
    runs.into_iter().flatten().for_each(|run| Line::Reads(run).record());
}
