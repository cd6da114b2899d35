use std::{sync::Arc, time::Duration};

use cascache_core::{
    BoxFuture, Bytes, Error, Namespace,
    lease::{Leases, Listener, MemberId, Position, Renewal, Roster, Signal},
};
use cascache_testkit::MemoryLeases;

super::caught! { leases:
    HidesGaps => a_gap_in_the_log_is_never_hidden: "some are lost",
    HidesGaps => a_position_of_another_epoch_counts_for_nothing: "Some([])",
    AcknowledgesOnDelivery => an_append_reports_who_has_applied_what: "left == right",
    IsNeverQuiet => a_new_epoch_is_quiet_for_one_length: "the quiet time has only",
    GrantsShortLeases => a_lease_lasts_its_length_from_the_last_renewal: "a lease",
    GarblesSignals => signals_are_true: "this never happened",
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    HidesGaps,
    AcknowledgesOnDelivery,
    IsNeverQuiet,
    GrantsShortLeases,
    GarblesSignals,
}

struct Flawed(Flaw, MemoryLeases);

const LENGTH: Duration = Duration::from_secs(4);

fn flawed(flaw: Flaw) -> Flawed {
    let granted = if flaw == Flaw::GrantsShortLeases { LENGTH / 8 } else { LENGTH };
    Flawed(flaw, MemoryLeases::new(granted))
}

impl Leases for Flawed {
    fn length(&self) -> Duration {
        LENGTH
    }

    fn renew<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        Box::pin(async move {
            let mut renewal = self.1.renew(namespace, member, applied).await?;
            if self.0 == Flaw::HidesGaps {
                renewal.entries.get_or_insert_default();
            } else if self.0 == Flaw::AcknowledgesOnDelivery {
                self.1.renew(namespace, member, Some(renewal.head)).await?;
            }
            Ok(renewal)
        })
    }

    fn append<'a>(
        &'a self,
        namespace: &'a Namespace,
        entry: Bytes,
    ) -> BoxFuture<'a, Result<Roster, Error>> {
        Box::pin(async move {
            let mut roster = self.1.append(namespace, entry).await?;
            if self.0 == Flaw::IsNeverQuiet {
                roster.quiet = Duration::ZERO;
            }
            Ok(roster)
        })
    }

    fn roster<'a>(&'a self, namespace: &'a Namespace) -> BoxFuture<'a, Result<Roster, Error>> {
        self.1.roster(namespace)
    }

    fn resign<'a>(&'a self, of: &'a Namespace, id: MemberId) -> BoxFuture<'a, Result<(), Error>> {
        self.1.resign(of, id)
    }

    fn watch<'a>(&'a self, namespace: &'a Namespace, listener: Listener) -> BoxFuture<'a, ()> {
        let garbled = move |signal| match signal {
            Signal::Appended { at, entry } if at.sequence > 1 => {
                listener(Signal::Appended { at, entry: entry.slice(1..) });
            }
            other => listener(other),
        };
        self.1.watch(namespace, Arc::new(garbled))
    }
}
