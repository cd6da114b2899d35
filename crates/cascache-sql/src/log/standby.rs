//! Waiting for a standby, so that a loader may read from it.

use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use tokio::time::sleep;

use super::{LogDialect, database::Database};
use crate::driver::{backoff_up_to, failed, first_row, malformed, within};

const LONGEST_PAUSE: Duration = Duration::from_millis(32);

/// The queries that compare a standby with its primary.
#[derive(Debug)]
pub struct Replay {
    /// For the primary: the end of its write-ahead log, and a name for the server.
    pub(crate) end: &'static str,
    /// For the standby, given those two as literals: `1` once it has got there, `0` until then,
    /// and otherwise the reason why it never will.
    pub(crate) has_reached: fn(&str, &str) -> String,
}

impl<DB: LogDialect> Database<DB> {
    pub(crate) async fn wait_for_standby(
        &self,
        standby: &mut DB::Connection,
        limit: Duration,
    ) -> Result<(), Error> {
        let Some(replay) = DB::REPLAY else { return Ok(()) };
        let wait = async {
            let [end, server, _] = first_row(self.write(replay.end.to_owned()).await?)?;
            let (end, server) = end.zip(server).ok_or_else(malformed)?;
            let query = (replay.has_reached)(&DB::text(&end), &DB::text(&server));
            let mut backoff = backoff_up_to(LONGEST_PAUSE);
            loop {
                let rows = DB::fetch(standby, query.clone()).await.map_err(failed::<DB>)?;
                let [verdict] = first_row(rows)?;
                match verdict.ok_or_else(malformed)?.as_str() {
                    "1" => return Ok(()),
                    "0" => sleep(backoff.pause()).await,
                    never => return Err(Error::config(never.to_owned())),
                }
            }
        };
        within(limit, wait).await.unwrap_or_else(|| {
            let message = format!("the standby did not catch up within {limit:?}: use the primary");
            Err(Error::new(ErrorKind::Store, message))
        })
    }
}
