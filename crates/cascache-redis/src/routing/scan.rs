//! Lists the keys that match a pattern, a few at a time, so that Redis is never held up.

use bytes::Bytes;
use cascache_core::Error;

use crate::client::{Command, Connection, Reply, unexpected};

/// How many keys one `SCAN` looks at.
const COUNT: u64 = 1000;

/// A cursor means nothing to another server, so the whole scan stays on one connection.
pub(crate) struct Scan<'a> {
    connection: &'a Connection,
    pattern: Bytes,
    cursor: Option<Bytes>,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(connection: &'a Connection, pattern: &str) -> Self {
        Self { connection, pattern: pattern.to_owned().into(), cursor: Some("0".into()) }
    }

    /// The next keys, of which there may be none, or `None` at the end.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        let Some(cursor) = self.cursor.clone() else { return Ok(None) };
        let scan = Command::new("SCAN").args([cursor, "MATCH".into(), self.pattern.clone()]);
        let reply = self.connection.request(scan.arg("COUNT").number(COUNT)).await?;
        if let Reply::Refused(refusal) = reply {
            return Err(Error::store("Redis refused SCAN", refusal));
        }
        let Some([Reply::Bytes(next), Reply::List(keys)]) = reply.list() else {
            return Err(unexpected("SCAN"));
        };
        self.cursor = (next != "0").then(|| next.clone());
        let key = |key: &Reply| match key {
            Reply::Bytes(key) => Ok(key.clone()),
            _ => Err(unexpected("SCAN")),
        };
        keys.iter().map(key).collect::<Result<_, _>>().map(Some)
    }
}
