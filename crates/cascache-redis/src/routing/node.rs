//! Keeps a link to one primary alive, and is the circuit breaker in front of it.

use std::{future::pending, sync::Arc, time::Duration};

use cascache_core::{Error, ErrorKind};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use super::{
    Journal, Link,
    sentinel::Sentinels,
    task::{Task, runtime_gone},
};
use crate::client::{Address, Dialer};

/// How often a link checks its server, whether or not there is traffic.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// The pause between attempts to connect starts here and doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

/// Makes links.
#[derive(Clone)]
pub(super) struct Linker {
    pub(super) dialer: Dialer,
    pub(super) detect_rollbacks: bool,
    /// Only Sentinel leaves a replaced primary answering.
    pub(super) journal: Option<Arc<Journal>>,
}

/// Says where a node's primary is.
pub(super) enum Locator {
    Fixed(Address),
    Sentinel(Sentinels),
}

pub(super) struct Node {
    state: watch::Receiver<State>,
    _keeper: Task,
}

enum State {
    /// Calls wait: nothing yet says that the attempt will fail.
    Connecting,
    Up(Arc<Link>),
    /// Calls fail at once, until an attempt in the background succeeds.
    Down(Error),
}

impl Node {
    pub(super) fn start(linker: Linker, locator: Locator) -> Self {
        let (sender, state) = watch::channel(State::Connecting);
        Self { state, _keeper: Task::spawn(keep(linker, locator, sender)) }
    }

    /// The link, unless getting it would mean waiting.
    pub(super) fn link_now(&self) -> Option<Result<Arc<Link>, Error>> {
        self.state.borrow().settled()
    }

    pub(super) async fn link(&self) -> Result<Arc<Link>, Error> {
        let mut state = self.state.clone();
        loop {
            if let Some(settled) = state.borrow_and_update().settled() {
                return settled;
            }
            state.changed().await.map_err(|_| runtime_gone())?;
        }
    }
}

impl State {
    fn settled(&self) -> Option<Result<Arc<Link>, Error>> {
        match self {
            Self::Up(link) if !link.connection().is_closed() => Some(Ok(Arc::clone(link))),
            Self::Up(_) | Self::Connecting => None,
            Self::Down(error) => Some(Err(error.clone())),
        }
    }
}

async fn keep(linker: Linker, locator: Locator, state: watch::Sender<State>) {
    let mut pause = FIRST_PAUSE;
    loop {
        let began = Instant::now();
        match connect(&linker, &locator).await {
            Ok(link) => {
                let link = Arc::new(link);
                state.send_replace(State::Up(Arc::clone(&link)));
                state.send_replace(outlive(&link, &linker, &locator).await);
                if let Some(journal) = &linker.journal {
                    journal.trim();
                }
                pause = FIRST_PAUSE;
            }
            Err(error) => {
                state.send_replace(State::Down(error));
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
        sleep_until(began + pause).await;
    }
}

async fn connect(linker: &Linker, locator: &Locator) -> Result<Link, Error> {
    let address = locator.primary().await?;
    let Linker { dialer, detect_rollbacks, journal } = linker;
    let establish = |connection| Link::establish(connection, *detect_rollbacks, journal.clone());
    if let Some(borrowed) = dialer.borrow(&address)
        && let Ok(link) = establish(borrowed).await
    {
        return Ok(link);
    }
    tokio::select! {
        link = establish(dialer.dial(&address)) => link,
        moved = locator.moved_from(&address) => Err(moved),
    }
}

/// Waits for the end of `link`, and returns the state that follows.
async fn outlive(link: &Link, linker: &Linker, locator: &Locator) -> State {
    let connection = link.connection();
    let heartbeat = async {
        loop {
            if let Some(journal) = &linker.journal {
                // A sweep that fails is still owed at the next beat.
                let _ = journal.sweep(connection).await;
            }
            sleep(HEARTBEAT).await;
            if let Err(error) = link.check().await {
                return error;
            }
        }
    };
    connection.close(tokio::select! {
        reason = connection.closed() => reason.error,
        error = heartbeat => error,
        moved = locator.moved_from(connection.address()) => moved,
    });
    let reason = connection.closed().await;
    if reason.timed_out { State::Down(reason.error) } else { State::Connecting }
}

impl Locator {
    async fn primary(&self) -> Result<Address, Error> {
        match self {
            Self::Fixed(address) => Ok(address.clone()),
            Self::Sentinel(sentinels) => sentinels.primary().await,
        }
    }

    async fn moved_from(&self, address: &Address) -> Error {
        match self {
            Self::Fixed(_) => pending().await,
            Self::Sentinel(sentinels) => sentinels.moved_from(address).await,
        }
        Error::new(ErrorKind::Store, format!("Sentinel has replaced the primary at {address}"))
    }
}
