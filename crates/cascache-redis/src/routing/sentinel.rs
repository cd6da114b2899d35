//! Follows what the sentinels say about where the primary is.
//!
//! After a manual failover the old primary goes on taking commands for about ten seconds, so
//! waiting for its connection to fail is not enough.

use std::{convert::Infallible, future::pending, time::Duration};

use cascache_core::{Error, ErrorKind};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::{
    client::{Address, Command, Connection, Dialer, Reply, Subscription, unexpected},
    task::Task,
};

/// How often each sentinel is asked. Its announcements cut the wait short.
const POLL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);

/// How long the first answer waits for the others, one of which may be newer.
const GRACE: Duration = Duration::from_millis(250);

/// How long the last answer of an unreachable sentinel still counts. It may be the only one to
/// know of a failover, until the others hear of it.
const MEMORY: Duration = Duration::from_secs(30);

pub(super) struct Sentinels {
    opinions: watch::Sender<Vec<Opinion>>,
    _followers: Vec<Task>,
}

/// `None` until the sentinel has first been asked.
type Opinion = Option<Result<Answer, Error>>;

struct Answer {
    /// Each failover raises it.
    epoch: u64,
    primary: Address,
    asked: Instant,
}

struct Follower {
    dialer: Dialer,
    sentinel: Address,
    service: String,
    opinions: watch::Sender<Vec<Opinion>>,
    index: usize,
    news: Notify,
}

impl Sentinels {
    pub(super) fn follow(dialer: &Dialer, sentinels: &[Address], service: &str) -> Self {
        let opinions = watch::Sender::new(sentinels.iter().map(|_| None).collect());
        let follow = |(index, sentinel): (usize, &Address)| {
            let follower = Follower {
                dialer: dialer.clone(),
                sentinel: sentinel.clone(),
                service: service.to_owned(),
                opinions: opinions.clone(),
                index,
                news: Notify::new(),
            };
            Task::spawn(async move {
                tokio::join!(follower.poll(), follower.listen());
            })
        };
        let followers = sentinels.iter().enumerate().map(follow).collect();
        Self { opinions, _followers: followers }
    }

    pub(super) async fn primary(&self) -> Result<Address, Error> {
        let complete = |opinions: &[Opinion]| opinions.iter().all(Option::is_some);
        self.wait_until(|opinions| newest(opinions).is_some() || complete(opinions)).await;
        let _ = timeout(GRACE, self.wait_until(complete)).await;
        self.catch_up().await;

        let opinions = self.opinions.borrow();
        newest(&opinions).cloned().ok_or_else(|| {
            let errors = opinions.iter().flatten().filter_map(|opinion| opinion.as_ref().err());
            let telling = errors.max_by_key(|error| error.kind() == ErrorKind::Config);
            telling.cloned().unwrap_or_else(|| Error::config("no sentinel is named"))
        })
    }

    /// Gives the sentinels a moment to answer anew if all their answers are old, as they are when
    /// the runtime has been idle.
    pub(super) async fn catch_up(&self) {
        let is_old = |answer: &Answer| answer.asked.elapsed() > POLL * 2;
        let all_old = self.opinions.borrow().iter().flatten().flatten().all(is_old);
        if all_old {
            let none_old = |opinions: &[Opinion]| !opinions.iter().flatten().flatten().any(is_old);
            let _ = timeout(GRACE, self.wait_until(none_old)).await;
        }
    }

    /// Returns when the primary is known to be somewhere else.
    pub(super) async fn moved_from(&self, address: &Address) {
        self.wait_until(|opinions| newest(opinions).is_some_and(|primary| primary != address)).await
    }

    async fn wait_until(&self, holds: impl Fn(&[Opinion]) -> bool) {
        if self.opinions.subscribe().wait_for(|opinions| holds(opinions)).await.is_err() {
            pending().await
        }
    }
}

fn newest(opinions: &[Opinion]) -> Option<&Address> {
    let answers = opinions.iter().flatten().flatten();
    answers.max_by_key(|answer| answer.epoch).map(|answer| &answer.primary)
}

impl Follower {
    async fn poll(&self) {
        loop {
            let Err(error) = self.poll_on_one_connection().await;
            self.record(Err(error));
            sleep(RETRY).await;
        }
    }

    async fn poll_on_one_connection(&self) -> Result<Infallible, Error> {
        let connection = self.dialer.dial(&self.sentinel).await?;
        loop {
            let began = Instant::now();
            self.record(Ok(self.ask(&connection).await?));
            let _ = timeout_at(began + POLL, self.news.notified()).await;
        }
    }

    fn record(&self, answer: Result<Answer, Error>) {
        self.opinions.send_modify(|opinions| {
            let own = &mut opinions[self.index];
            let remembered = matches!(own, Some(Ok(last)) if last.asked.elapsed() < MEMORY);
            if answer.is_ok() || !remembered {
                *own = Some(answer);
            }
        });
    }

    async fn ask(&self, connection: &Connection) -> Result<Answer, Error> {
        let asked = Instant::now();
        // In this order the address is at least as new as the epoch. MASTER has an address too,
        // but keeps the old one until every replica has been moved.
        let state = self.about(connection, "MASTER").await?;
        let address = self.about(connection, "GET-MASTER-ADDR-BY-NAME").await?;
        let read = || {
            let [host, port] = address.list()? else { return None };
            Some(Answer {
                epoch: state.field("config-epoch")?.parse().ok()?,
                primary: Address::new(host.text()?, port.text()?.parse().ok()?),
                asked,
            })
        };
        read().ok_or_else(|| unexpected("SENTINEL"))
    }

    async fn about(&self, connection: &Connection, question: &'static str) -> Result<Reply, Error> {
        let command = Command::new("SENTINEL").arg(question).arg(self.service.clone());
        match connection.request(command).await? {
            Reply::Refused(refusal) => {
                let message = format!(
                    "the sentinel at {} did not name a primary; check the address and \
                     sentinelServiceName",
                    self.sentinel
                );
                Err(Error::with_source(ErrorKind::Config, message, refusal))
            }
            reply => Ok(reply),
        }
    }

    async fn listen(&self) {
        loop {
            let _ = self.relay_announcements().await;
            sleep(POLL).await;
        }
    }

    async fn relay_announcements(&self) -> Result<Infallible, Error> {
        let channels = ["+promoted-slave", "+switch-master"];
        let mut subscription = Subscription::open(&self.dialer, &self.sentinel, &channels).await?;
        loop {
            subscription.next().await?;
            self.news.notify_one();
        }
    }
}
