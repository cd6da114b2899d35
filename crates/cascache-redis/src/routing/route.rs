//! What an operation is, and how it talks to the server that it was routed to.

use std::sync::OnceLock;

use bytes::Bytes;
use cascache_core::Error;

use super::{Link, Traffic};
use crate::{
    boxed::boxed,
    client::{Address, Command, Refusal, Reply, sha1_hash, unexpected},
    many::Many,
};

/// Something to do to one key. Any number of them, from any callers, can share a command.
pub(crate) trait Operation: Send + Sync + Sized + 'static {
    type Output: Send + 'static;

    /// Whether its reply carries the key's whole value.
    const FETCHES: bool = false;

    /// Whether a large call is sent all at once, if there is room, to take one round trip.
    const SENT_WHOLE: bool = false;

    fn key(&self) -> &Bytes;

    /// Whether its output also serves `other`, which has the same key and is sent at the same time.
    fn answers(&self, _other: &Self) -> bool {
        false
    }

    /// Its share of a command: 1 for each key that it touches and each 4 KiB that it carries.
    fn weight(&self) -> usize {
        1
    }

    /// Which connection `batch` goes on.
    fn traffic(_batch: &[Self]) -> Traffic {
        Traffic::Ordinary
    }

    /// The size of the key's value, if `output` shows it.
    fn value_size(&self, _output: &Self::Output) -> Option<usize> {
        None
    }

    /// Carries out `batch`, whose keys share a slot, and returns one output for each member.
    ///
    /// It is called again after a redirect or a lost connection, so it must be safe to repeat.
    fn run(
        batch: &[Self],
        route: Route<'_>,
    ) -> impl Future<Output = Result<Many<Self::Output>, Fault>> + Send;
}

/// Why an operation did not finish.
pub(crate) enum Fault {
    /// The slot has a new owner.
    Moved(Address),
    /// The key is to be found at the node that is importing its slot.
    Ask(Address),
    /// The keys cannot share a command, or not just now.
    Apart,
    /// The server takes only keys of one slot in a command.
    CrossSlot,
    /// The server said no to the named command.
    Refused(&'static str, Refusal),
    /// Anything else. If the link has closed, another may do better.
    Failed(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// A Lua script.
pub(crate) struct Script {
    source: &'static str,
    digest: OnceLock<String>,
}

impl Script {
    pub(crate) const fn new(source: &'static str) -> Self {
        Self { source, digest: OnceLock::new() }
    }
}

/// The way to the server for one attempt at an operation.
#[derive(Clone, Copy)]
pub(crate) struct Route<'a> {
    pub(crate) link: &'a Link,
    /// Whether a command must keep to one slot.
    pub(crate) by_slot: bool,
    pub(super) asking: bool,
}

impl Route<'_> {
    /// Sends `command`. An error reply becomes a fault.
    pub(crate) async fn send(self, command: Command) -> Result<Reply, Fault> {
        let (name, connection) = (command.name(), self.link.connection());
        let reply = match self.asking {
            false => connection.send(command).await?,
            true => boxed(|| connection.send_asking(command)).await?,
        };
        match reply {
            Reply::Refused(refusal) => Err(self.fault(name, refusal)),
            reply => Ok(reply),
        }
    }

    /// Runs a script that returns a list. `arguments` adds the key count, the keys and the rest.
    pub(crate) async fn eval(
        self,
        script: &'static Script,
        arguments: impl Fn(Command) -> Command,
    ) -> Result<Vec<Reply>, Fault> {
        let digest = script.digest.get_or_init(|| sha1_hash(script.source)).as_str();
        let reply = match self.send(arguments(Command::new("EVALSHA").arg(digest))).await {
            // The script did not run, so its arguments have not been offered yet.
            Err(Fault::Refused(_, refusal)) if refusal.code() == "NOSCRIPT" => {
                self.send(arguments(Command::new("EVAL").arg(script.source))).await
            }
            reply => reply,
        };
        match reply? {
            Reply::List(replies) => Ok(replies),
            _ => Err(unexpected("a script").into()),
        }
    }

    fn fault(self, command: &'static str, refusal: Refusal) -> Fault {
        let connection = self.link.connection();
        let target = Address::parse(refusal.word(2)).map(|to| to.or_host_of(connection.address()));
        match (refusal.code(), target) {
            _ if refusal.is_cross_slot() => Fault::CrossSlot,
            ("MOVED", Some(target)) => Fault::Moved(target),
            ("ASK", Some(target)) => Fault::Ask(target),
            ("TRYAGAIN", _) => Fault::Apart,
            // A primary that has been demoted must not be read either.
            ("READONLY" | "MASTERDOWN", _) => {
                Fault::Failed(connection.close(Error::store("Redis is now a replica", refusal)))
            }
            // The login has lapsed, and a new connection asks for a new one.
            ("NOAUTH", _) => {
                Fault::Failed(connection.close(Error::store("Redis has ended the login", refusal)))
            }
            _ => Fault::Refused(command, refusal),
        }
    }
}
