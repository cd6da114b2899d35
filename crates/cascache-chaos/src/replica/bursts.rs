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
const SWEEPS: usize = 64;
/// Cuts short a burst that has to ask Redis.
const LONGEST: Duration = Duration::from_millis(10);
const PAUSE: Duration = Duration::from_millis(8);

pub(super) async fn keep_bursting(cache: Cache<String>) {
    let keys: Vec<String> = (0..ROWS).map(|row| row.to_string()).collect();
    loop {
        sleep(PAUSE).await;
        burst(&cache, &keys).await;
    }
}

/// A row that misses is left out of the rest of the burst. If the process is killed, the runs that
/// it has not recorded are neither judged nor counted.
async fn burst(cache: &Cache<String>, keys: &[String]) {
    let (mut runs, mut missed) = ([None::<Reads>; ROWS], [false; ROWS]);
    let end = now() + LONGEST.as_nanos() as u64;
    for row in (0..ROWS).cycle().take(SWEEPS * ROWS) {
        let started = now();
        if started > end {
            break;
        }
        if missed[row] {
            continue;
        }
        let found = attempt(cache.get(&keys[row]), Note::FailedRead).await.flatten();
        match found.and_then(|value| parse_read(row, started, &value)) {
            Some(read) => read.fold_into(&mut runs[row]).map_or((), |it| Line::Reads(it).record()),
            None => missed[row] = true,
        }
    }
    runs.into_iter().flatten().for_each(|run| Line::Reads(run).record());
}
