//! The level, message and fields of each event.

use std::time::Duration;

use cascache_core::{
    Error,
    event::{Defect, EventKind, Unfit},
    lease::MemberId,
};
use tracing::Level;

/// What is logged for an event. Fields that are `None` are left out.
pub(super) struct Record<'a> {
    pub(super) level: Level,
    pub(super) message: &'static str,
    /// It can come once per request, and is sampled.
    pub(super) noisy: bool,
    pub(super) keys: Option<usize>,
    pub(super) aged: Option<bool>,
    pub(super) near: Option<bool>,
    pub(super) reason: Option<&'static str>,
    pub(super) scope: Option<&'static str>,
    pub(super) operation: Option<&'static str>,
    pub(super) duration: Option<Duration>,
    pub(super) member: Option<MemberId>,
    pub(super) holders: Option<usize>,
    pub(super) lapsed: Option<&'a [MemberId]>,
    pub(super) error: Option<&'a Error>,
}

impl<'a> Record<'a> {
    pub(super) fn of(kind: &'a EventKind) -> Self {
        match kind {
            EventKind::Hit { aged, near } => {
                Self { aged: Some(*aged), near: Some(*near), ..noisy(Level::TRACE, "hit") }
            }
            EventKind::Miss => noisy(Level::TRACE, "miss"),
            EventKind::Load { reason, keys, duration, error } => Self {
                reason: Some(reason.name()),
                keys: Some(*keys),
                duration: Some(*duration),
                ..noisy(Level::DEBUG, "loaded").unless(error, "the load failed")
            },
            EventKind::LoadShared => noisy(Level::TRACE, "shared a running load"),
            EventKind::LoadTakenOver => noisy(Level::DEBUG, "took over a load"),
            EventKind::ServedOnError => {
                noisy(Level::WARN, "served an aged entry after a failed load")
            }
            EventKind::Healed { defect } => discarded(*defect, "removed an unusable entry"),
            EventKind::OtherFormat => noisy(Level::DEBUG, "passed over another codec or schema"),
            EventKind::BatchDropped { defect } => discarded(*defect, "removed a batch entry"),
            EventKind::Vetoed { error } => noisy(Level::DEBUG, "the read guard rejected a hit")
                .unless(error, "the read guard failed"),
            EventKind::Audited => noisy(Level::TRACE, "audited a hit"),
            EventKind::AuditFailed => {
                noisy(Level::ERROR, "a hit differed from its source, and nothing invalidated it")
            }
            EventKind::Stored => noisy(Level::TRACE, "stored"),
            EventKind::WriteRefused => noisy(Level::DEBUG, "a write lost to an invalidation"),
            EventKind::WriteRejected { error } => noisy(Level::DEBUG, "the store declined a write")
                .unless(error, "the value cannot be cached"),
            EventKind::Uncached { reason } => {
                let lasts = matches!(reason, Unfit::TooManyInputs | Unfit::BadTag);
                let level = if lasts { Level::WARN } else { Level::DEBUG };
                let message = "a value was not cached, since it could outlive an input";
                Self { reason: Some(reason.name()), ..noisy(level, message) }
            }
            EventKind::StoreError { operation, error } => Self {
                operation: Some(operation.name()),
                error: Some(error),
                ..noisy(Level::WARN, "a store call failed")
            },
            EventKind::Invalidated { scope, keys, duration } => Self {
                scope: Some(scope.name()),
                keys: Some(*keys),
                duration: Some(*duration),
                ..noisy(Level::DEBUG, "invalidated")
            },
            EventKind::InvalidateFailed { scope, error } => Self {
                scope: Some(scope.name()),
                error: Some(error),
                ..always(Level::ERROR, "an invalidation failed and will be retried")
            },
            EventKind::BacklogOverflowed => {
                always(Level::ERROR, "too many failed invalidations: bypassing the namespace")
            }
            EventKind::BacklogSettled => {
                always(Level::INFO, "every failed invalidation took effect")
            }
            EventKind::InvalidateWaited { duration, holders, lapsed } => {
                Self { duration: Some(*duration), holders: Some(holders.len()), ..waited(lapsed) }
            }
            EventKind::LeaseGained { member } => Self {
                member: Some(*member),
                ..always(Level::INFO, "the near cache holds a lease")
            },
            EventKind::LeaseLost { member } => Self {
                member: Some(*member),
                ..always(Level::WARN, "the near cache lost its lease")
            },
            EventKind::NearCacheReset => always(Level::INFO, "the near cache was emptied"),
            EventKind::Followed { backlog, lag } => Self {
                keys: usize::try_from(*backlog).ok(),
                duration: Some(*lag),
                ..noisy(Level::TRACE, "caught up with the source")
            },
            EventKind::FollowFailed { backlog, lag, error } => Self {
                keys: usize::try_from(*backlog).ok(),
                duration: Some(*lag),
                error: Some(error),
                ..noisy(Level::ERROR, "cannot follow the source")
            },
            EventKind::SourceReset { gap } => Self {
                reason: Some(gap.name()),
                ..always(Level::WARN, "cleared the namespace: the source cannot list its changes")
            },
            EventKind::CommitDeferred { error } => Self {
                error: Some(error),
                ..noisy(Level::WARN, "a commit left its keys to the follower")
            },
            EventKind::Warning { message } => always(Level::WARN, message),
            other => noisy(Level::DEBUG, other.name()),
        }
    }

    /// This record, unless there is an `error`, which makes it a warning with `message`.
    fn unless(self, error: &'a Option<Error>, message: &'static str) -> Self {
        match error {
            Some(error) => Self { level: Level::WARN, message, error: Some(error), ..self },
            None => self,
        }
    }
}

/// A moved fence is everyday work; bytes that no writer should have left are not.
fn discarded<'a>(defect: Defect, message: &'static str) -> Record<'a> {
    let level = match defect {
        Defect::Corrupt | Defect::WrongKey | Defect::Undecodable => Level::WARN,
        _ => Level::DEBUG,
    };
    Record { reason: Some(defect.name()), ..noisy(level, message) }
}

fn waited(lapsed: &[MemberId]) -> Record<'_> {
    if lapsed.is_empty() {
        return noisy(Level::DEBUG, "waited for near caches");
    }
    Record {
        lapsed: Some(lapsed),
        ..noisy(Level::WARN, "waited out the lease of a silent replica")
    }
}

fn noisy<'a>(level: Level, message: &'static str) -> Record<'a> {
    Record { noisy: true, ..always(level, message) }
}

fn always<'a>(level: Level, message: &'static str) -> Record<'a> {
    Record {
        level,
        message,
        noisy: false,
        keys: None,
        aged: None,
        near: None,
        reason: None,
        scope: None,
        operation: None,
        duration: None,
        member: None,
        holders: None,
        lapsed: None,
        error: None,
    }
}
