//! Waiting for a standby, so that a loader may read from it.

use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use tokio::time::sleep;

use super::{
    database::Database,
    log::{first_row, malformed},
};
use crate::{Dialect, dialect::failed, runner::within};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LAST_PAUSE: Duration = Duration::from_millis(32);

impl<DB: Dialect> Database<DB> {
    pub(super) async fn wait_for_standby(
        &self,
        standby: &mut DB::Connection,
        limit: Duration,
    ) -> Result<(), Error> {
        let Some(replay) = DB::replay() else { return Ok(()) };
        let wait = async {
            let [end, server, _] = first_row(self.write(replay.end.to_owned()).await?)?;
            let (end, server) = end.zip(server).ok_or_else(malformed)?;
            let query = (replay.has_reached)(&DB::text(&end), &DB::text(&server));
            let mut pause = FIRST_PAUSE;
            loop {
                let rows = DB::fetch(standby, query.clone()).await.map_err(failed::<DB>)?;
                let [verdict] = first_row(rows)?;
                match verdict.ok_or_else(malformed)?.as_str() {
                    "1" => return Ok(()),
                    "0" => sleep(pause).await,
                    never => return Err(Error::config(never.to_owned())),
                }
                pause = LAST_PAUSE.min(pause * 2);
            }
        };
        within(limit, wait).await.unwrap_or_else(|| {
            let message = format!("the standby did not catch up within {limit:?}: use the primary");
            Err(Error::new(ErrorKind::Store, message))
        })
    }
}
