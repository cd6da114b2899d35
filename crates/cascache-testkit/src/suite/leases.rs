//! The contract of [`Leases`].

#![allow(missing_docs, reason = "each case's name says what it checks")]

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cascache_core::{
    Bytes, Namespace,
    lease::{Holder, Leases, MemberId, Position, Renewal, Roster, Signal},
};
use parking_lot::Mutex;

use super::{
    inputs::{self, unique},
    timing::{self, CANCELLATIONS, CLOCK_SLACK},
};

/// Tests [`Leases`](cascache_core::lease::Leases) against their contract.
///
/// `leases_suite!(expr)` makes the module `leases_suite`, and `leases_suite!(name: expr)` the
/// module `name`. See [the crate's docs](crate#suites) for what `expr` may be; an
/// `Arc<dyn Leases>`, as a store gives it, works too. Use a length of 1 to 5 seconds.
#[macro_export]
macro_rules! leases_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, leases, LeasesFixture, $make, [
            a_renewal_returns_the_rest_of_the_log,
            a_position_of_another_epoch_counts_for_nothing,
            an_append_reports_who_has_applied_what,
            a_lease_lasts_its_length_from_the_last_renewal,
            a_new_epoch_is_quiet_for_one_length,
            a_member_that_resigns_holds_no_lease,
            namespaces_stay_apart,
            concurrent_appends_each_get_their_own_place,
            a_gap_in_the_log_is_never_hidden,
            signals_are_true,
            a_silent_renewal_is_a_renewal,
            an_acknowledgement_is_heard_only_by_a_writer_that_watches,
            a_cancelled_call_never_answers_the_next,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::leases_suite!(leases_suite: $make);
    };
}

/// One member of a namespace that no other test uses.
#[derive(Clone)]
struct Member {
    leases: Arc<dyn Leases>,
    namespace: Namespace,
    id: MemberId,
}

impl Member {
    fn new(leases: &Arc<dyn Leases>) -> Self {
        Self::of(leases, &unique())
    }

    fn of(leases: &Arc<dyn Leases>, name: &str) -> Self {
        let namespace = Namespace::new(name).expect("the namespace is valid");
        // Past 2^53 and `i64::MAX`, where Lua and SQL stop counting exactly.
        Self { leases: Arc::clone(leases), namespace, id: MemberId::from_u64(u64::MAX) }
    }

    fn peer(&self) -> Self {
        Self { id: MemberId::from_u64(self.id.as_u64() - 1), ..self.clone() }
    }

    async fn renew(&self, applied: Option<Position>) -> Renewal {
        self.leases.renew(&self.namespace, self.id, applied).await.expect("renew failed")
    }

    async fn append(&self, entry: impl Into<Bytes>) -> Roster {
        self.leases.append(&self.namespace, entry.into()).await.expect("append failed")
    }

    async fn roster(&self) -> Roster {
        self.leases.roster(&self.namespace).await.expect("roster failed")
    }

    fn holder(&self, roster: &Roster) -> Option<Holder> {
        roster.holders.iter().find(|holder| holder.member == self.id).copied()
    }
}

/// Runs `steps` for a new member until they finish within one lease.
async fn within_lease<T>(leases: &Arc<dyn Leases>, steps: impl AsyncFn(&Member) -> T) -> T {
    for _ in 0..5 {
        let start = Instant::now();
        let result = steps(&Member::new(leases)).await;
        if start.elapsed() + CLOCK_SLACK < leases.length() {
            return result;
        }
    }
    panic!("a few calls took longer than a lease, five times over: use a longer length");
}

/// Checks what is left of one length that began after `start`.
fn assert_left(what: &str, left: Duration, start: Instant, length: Duration) {
    assert!(left <= length + CLOCK_SLACK, "{what} has {left:?} left of {length:?}");
    assert!(left + start.elapsed() + CLOCK_SLACK >= length, "{what} has only {left:?} left");
}

pub async fn a_renewal_returns_the_rest_of_the_log(leases: Arc<dyn Leases>) {
    let member = Member::new(&leases);
    let start = member.renew(None).await.head;
    assert_eq!(start.sequence, 0);
    let mut entries = inputs::odd_values();
    entries.iter_mut().for_each(|entry| entry.truncate(64 * 1024));
    let mut places = vec![start];
    for (entry, sequence) in entries.iter().zip(1..) {
        places.push(member.append(entry.clone()).await.head);
        assert_eq!(places.last(), Some(&Position { sequence, ..start }));
    }
    for (applied, &place) in places.iter().enumerate() {
        let renewal = member.renew(Some(place)).await;
        assert_eq!(Some(&renewal.head), places.last());
        assert!(renewal.entries.as_deref() == Some(&entries[applied..]), "after {applied} entries");
    }
}

pub async fn a_position_of_another_epoch_counts_for_nothing(leases: Arc<dyn Leases>) {
    let (renewal, holder) = within_lease(&leases, async |member| {
        let head = member.append("entry").await.head;
        let renewal = member.renew(Some(Position { epoch: inputs::fence(), ..head })).await;
        (renewal, member.holder(&member.roster().await))
    })
    .await;
    assert_eq!(renewal.entries, None);
    assert_eq!(holder.map(|holder| holder.applied), Some(0));
}

pub async fn an_append_reports_who_has_applied_what(leases: Arc<dyn Leases>) {
    let applied = within_lease(&leases, async |prompt| {
        let slow = prompt.peer();
        let start = slow.renew(None).await.head;
        let head = prompt.append("first").await.head;
        prompt.renew(Some(head)).await;
        // Being handed an entry is not the same as having applied it.
        slow.renew(Some(start)).await;
        let rosters = [prompt.append("second").await, prompt.roster().await];
        rosters.map(|roster| [prompt, &slow].map(|it| it.holder(&roster).map(|it| it.applied)))
    })
    .await;
    assert_eq!(applied, [[Some(1), Some(0)]; 2]);
}

pub async fn a_lease_lasts_its_length_from_the_last_renewal(leases: Arc<dyn Leases>) {
    let (member, length) = (Member::new(&leases), leases.length());
    let head = member.renew(None).await.head;
    tokio::time::sleep(length / 2).await;
    let start = Instant::now();
    member.renew(Some(head)).await;
    timing::lasts("a lease", start, length, async || {
        let holder = member.holder(&member.roster().await);
        holder.inspect(|holder| assert_left("a lease", holder.remaining, start, length)).is_some()
    })
    .await;
    assert!(member.append("entry").await.holders.is_empty(), "an expired lease is listed");
}

pub async fn a_new_epoch_is_quiet_for_one_length(leases: Arc<dyn Leases>) {
    let (member, start, length) = (Member::new(&leases), Instant::now(), leases.length());
    assert_left("the quiet time", member.append("entry").await.quiet, start, length);
    timing::lasts("the quiet time", start, length, async || {
        member.renew(None).await;
        !member.roster().await.quiet.is_zero()
    })
    .await;
}

pub async fn a_member_that_resigns_holds_no_lease(leases: Arc<dyn Leases>) {
    let holding = within_lease(&leases, async |leaver| {
        let stayer = leaver.peer();
        leaver.renew(None).await;
        stayer.renew(None).await;
        for _ in 0..2 {
            leases.resign(&leaver.namespace, leaver.id).await.expect("resign failed");
        }
        let roster = stayer.roster().await;
        [leaver, &stayer].map(|member| member.holder(&roster).is_some())
    })
    .await;
    assert_eq!(holding, [false, true]);
}

pub async fn namespaces_stay_apart(leases: Arc<dyn Leases>) {
    let mut epochs = Vec::new();
    for (number, name) in inputs::odd_keys().iter().enumerate() {
        let member = Member::of(&leases, name);
        let Roster { head, holders, .. } = member.append("entry").await;
        assert!(head.sequence == 1 && holders.is_empty(), "namespace {number} met another");
        assert!(!epochs.contains(&head.epoch), "an epoch was used twice");
        epochs.push(member.renew(Some(head)).await.head.epoch);
    }
}

pub async fn concurrent_appends_each_get_their_own_place(leases: Arc<dyn Leases>) {
    let member = Member::new(&leases);
    let start = member.renew(None).await.head;
    let places = timing::race(16, |task| {
        let member = member.clone();
        async move { member.append(task.to_string()).await.head }
    })
    .await;
    let log = member.renew(Some(start)).await.entries.expect("16 entries fit in the log");
    assert_eq!(log.len(), places.len());
    for (task, place) in places.into_iter().enumerate() {
        assert_eq!(log[place.sequence as usize - 1], task.to_string());
    }
}

pub async fn a_gap_in_the_log_is_never_hidden(leases: Arc<dyn Leases>) {
    const APPENDS: u64 = 5_000;
    let member = Member::new(&leases);
    let start = member.renew(None).await.head;
    for sequence in 1..=APPENDS {
        member.append(sequence.to_string()).await;
    }
    let around_caps = [128, 256, 512, 1_000, 1_024, 2_048, 4_096].map(|cap| [cap, cap + 1]);
    for behind in around_caps.into_iter().flatten().chain([1, APPENDS]) {
        let sequence = APPENDS - behind;
        match member.renew(Some(Position { sequence, ..start })).await.entries {
            Some(entries) => {
                let expected = (sequence + 1..=APPENDS).map(|it| Bytes::from(it.to_string()));
                assert!(entries.into_iter().eq(expected), "{behind} entries behind, some are lost");
            }
            None => assert!(behind > 1, "the log does not even hold its last entry"),
        }
    }
}

pub async fn signals_are_true(leases: Arc<dyn Leases>) {
    let (member, stranger) = (Member::new(&leases), Member::new(&leases));
    let heard = Arc::new(Mutex::new(Vec::new()));
    let watching = tokio::spawn({
        let (member, heard) = (member.clone(), Arc::clone(&heard));
        let listener = Arc::new(move |signal| heard.lock().push(signal));
        async move { member.leases.watch(&member.namespace, listener).await }
    });
    let (mut appended, mut acknowledged) = (Vec::new(), Vec::new());
    for round in 0..20 {
        stranger.append("elsewhere").await;
        let entry = Bytes::from(format!("\0 {round}\r\n"));
        let head = member.append(entry.clone()).await.head;
        appended.push((head, entry));
        if round % 2 == 0 {
            member.renew(Some(head)).await;
            acknowledged.push((member.id, head));
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    watching.abort();

    for signal in heard.lock().iter() {
        let is_true = match signal.clone() {
            Signal::Appended { at, entry } => appended.contains(&(at, entry)),
            Signal::Acknowledged { member, applied } => acknowledged.contains(&(member, applied)),
            _ => true,
        };
        assert!(is_true, "this never happened: {signal:?}");
    }
}

pub async fn a_silent_renewal_is_a_renewal(leases: Arc<dyn Leases>) {
    let (renewal, holder) = within_lease(&leases, async |member| {
        let first = member.append("first").await.head;
        member.append("second").await;
        let renewal = leases.renew_silently(&member.namespace, member.id, Some(first)).await;
        (renewal.expect("renew_silently failed"), member.holder(&member.roster().await))
    })
    .await;
    assert_eq!(renewal.entries, Some(vec!["second".into()]));
    assert_eq!(holder.map(|holder| holder.applied), Some(1));
}

pub async fn an_acknowledgement_is_heard_only_by_a_writer_that_watches(leases: Arc<dyn Leases>) {
    let member = Member::new(&leases);
    let (writer, head) = (member.peer(), member.append("entry").await.head);
    let tell = async |to: MemberId| {
        let heard = leases.acknowledge(&member.namespace, member.id, head, to).await;
        heard.expect("acknowledge failed")
    };
    let heard = Arc::new(Mutex::new(Vec::new()));
    let watching = tokio::spawn({
        let (writer, heard) = (writer.clone(), Arc::clone(&heard));
        let listener = Arc::new(move |signal| heard.lock().push(signal));
        async move { writer.leases.watch_as(&writer.namespace, writer.id, listener).await }
    });
    for _ in 0..20 {
        tell(writer.id).await;
        assert!(!tell(MemberId::from_u64(1)).await, "a writer that never watched has heard");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    watching.abort();

    for signal in heard.lock().iter() {
        if let Signal::Acknowledged { member: by, applied } = *signal {
            assert_eq!((by, applied), (member.id, head), "this never happened");
        }
    }
}

pub async fn a_cancelled_call_never_answers_the_next(leases: Arc<dyn Leases>) {
    let (dropped, next) = (Member::new(&leases), Member::new(&leases));
    let mut head = next.renew(None).await.head;
    for round in 0..CANCELLATIONS {
        timing::cancel(round, dropped.append("dropped")).await;
        head.sequence += 1;
        assert_eq!(next.append("next").await.head, head);
        timing::cancel(round, dropped.renew(None)).await;
        assert_eq!(next.renew(Some(head)).await.head, head);
    }
}
