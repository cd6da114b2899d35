//! Every builder option that changes how a value is read, loaded or written.

use std::time::Duration;

use cascache::{CacheBuilder, Freshness, ReadSeeding, WriteSeeding};
use proptest::{prelude::*, sample::select};

pub(crate) const TTL: Duration = Duration::from_millis(400);

/// How long an aged value may be served, by the options that allow it.
pub(crate) const GRACE: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Switch {
    ServeStale,
    StaleIfError,
    RefreshEarly,
    Jitter,
    TtlFromValue,
    CustomFreshness,
    NegativeTtl,
    NegativeServeStale,
    LoadTimeout,
    QuickTakeover,
    BriefReservations,
    NoSharing,
    TwoLoadsPerKey,
    FewConcurrentLoads,
    ShareAcrossReplicas,
    HoldErrors,
    ShortBacklog,
    BatchEntries,
    ReadGuard,
    BatchReadGuard,
}

use Switch::*;

const SWITCHES: [Switch; 20] = [
    ServeStale,
    StaleIfError,
    RefreshEarly,
    Jitter,
    TtlFromValue,
    CustomFreshness,
    NegativeTtl,
    NegativeServeStale,
    LoadTimeout,
    QuickTakeover,
    BriefReservations,
    NoSharing,
    TwoLoadsPerKey,
    FewConcurrentLoads,
    ShareAcrossReplicas,
    HoldErrors,
    ShortBacklog,
    BatchEntries,
    ReadGuard,
    BatchReadGuard,
];

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub(crate) switches: Vec<Switch>,
    pub(crate) read_seeding: ReadSeeding,
    pub(crate) write_seeding: WriteSeeding,
}

pub(crate) fn options() -> impl Strategy<Value = Options> {
    // Sharing and batch entries have the most paths, so they are on more often than not.
    let chance = |switch| match switch {
        NoSharing => 0.1,
        BatchEntries | NegativeTtl => 0.6,
        _ => 0.35,
    };
    let switches = SWITCHES.map(|switch| proptest::option::weighted(chance(switch), Just(switch)));
    let read = select(&[ReadSeeding::Off, ReadSeeding::All, ReadSeeding::IfMissing][..]);
    let write = select(&[WriteSeeding::Strict, WriteSeeding::Fast, WriteSeeding::Off][..]);
    (switches, read, write).prop_map(|(switches, read_seeding, write_seeding)| Options {
        switches: switches.into_iter().flatten().collect(),
        read_seeding,
        write_seeding,
    })
}

impl Options {
    pub(crate) fn with(switches: &[Switch]) -> Self {
        Self {
            switches: switches.to_vec(),
            read_seeding: ReadSeeding::Off,
            write_seeding: WriteSeeding::Strict,
        }
    }

    pub(crate) fn has(&self, switch: Switch) -> bool {
        self.switches.contains(&switch)
    }

    /// Sets the options. The guards keep the values that `keep` accepts.
    pub(crate) fn apply(
        &self,
        builder: CacheBuilder<String>,
        keep: impl Fn(&str) -> bool + Clone + Send + Sync + 'static,
    ) -> CacheBuilder<String> {
        let builder = builder
            .ttl(TTL)
            .batch_ttl(TTL)
            .batch_entries(self.has(BatchEntries))
            .seed_on_batch_read(self.read_seeding)
            .seed_on_batch_write(self.write_seeding);
        self.switches.iter().fold(builder, |builder, switch| {
            let keep = keep.clone();
            match switch {
                ServeStale => builder.serve_stale(GRACE),
                StaleIfError => builder.stale_if_error(GRACE),
                RefreshEarly => builder.refresh_early(TTL * 3 / 4),
                Jitter => builder.ttl_jitter(0.3),
                TtlFromValue => builder.ttl_from(|value| TTL / (1 + value.len() as u32 % 2)),
                CustomFreshness => builder.freshness(|_, age| match age {
                    age if age < TTL / 2 => Freshness::Fresh,
                    age if age < TTL => Freshness::Aged,
                    _ => Freshness::Expired,
                }),
                NegativeTtl => builder.negative_ttl(TTL),
                NegativeServeStale => builder.negative_ttl(TTL).negative_serve_stale(GRACE),
                LoadTimeout => builder.load_timeout(TTL / 2),
                QuickTakeover => builder.takeover_after(TTL / 8),
                BriefReservations => builder.reservation_ttl(TTL / 4),
                NoSharing => builder.share_loads(false),
                TwoLoadsPerKey if self.has(NoSharing) => builder,
                TwoLoadsPerKey => builder.loads_per_key(2),
                FewConcurrentLoads => builder.max_concurrent_loads(2),
                ShareAcrossReplicas => builder.share_across_replicas(TTL / 4),
                HoldErrors => builder.hold_errors(TTL / 4, |_| true),
                ShortBacklog => builder.max_pending_invalidations(1),
                BatchEntries => builder,
                ReadGuard => builder.read_guard(move |_, value| verdict(keep(value))),
                BatchReadGuard => builder.batch_read_guard(move |hits| {
                    let rejected = hits.iter().filter(|(_, value)| !keep(value));
                    verdict(rejected.map(|&(key, _)| key.to_owned()).collect::<Vec<_>>())
                }),
            }
        })
    }
}

/// A guard's answer. It yields first, so that other tasks can run while a hit is being judged.
async fn verdict<T>(answer: T) -> Result<T, std::convert::Infallible> {
    tokio::task::yield_now().await;
    Ok(answer)
}
