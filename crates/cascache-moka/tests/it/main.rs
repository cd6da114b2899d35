//! Both providers against the suites, and the bounds of each.

#![cfg(any(feature = "moka", feature = "mini-moka"))]

mod cases;

use std::{sync::LazyLock, time::Duration};

use cascache::{Cache, codec::Json};
use cascache_core::{Bytes, Item, LocalVersionStore, Provider, Split};
use cascache_testkit::{ManualClock, provider_suite, store_suite};

const HOUR: Duration = Duration::from_secs(3600);

fn item(key: &str, ttl: Duration) -> Item<'_> {
    Item::new(key, Bytes::from_static(b"value"), ttl)
}

/// What holds for both providers.
macro_rules! shared_tests {
    ($provider:ty) => {
        provider_suite!(<$provider>::new(100_000));
        store_suite!(Split::new(<$provider>::new(100_000), LocalVersionStore::default()));

        #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn replicas_that_evict_serve_nothing_stale() {
            cases::never_stale(|| <$provider>::new(6)).await;
        }

        #[test]
        fn a_static_cache_serves_one_runtime_after_another() {
            static USERS: LazyLock<Cache<u32>> = LazyLock::new(|| {
                let store = Split::new(<$provider>::new(100), LocalVersionStore::default());
                Cache::builder("user").build(store, Json).unwrap()
            });
            cases::replace_on_a_new_runtime(&USERS, None, 1);
            cases::replace_on_a_new_runtime(&USERS, Some(1), 2);
        }

        #[tokio::test]
        async fn a_ttl_ends_to_the_nanosecond() {
            let clock = ManualClock::new();
            cases::exact_ttl(<$provider>::new(10).with_clock(clock.clone()), clock).await;
        }

        #[tokio::test]
        async fn the_longest_ttl_outlasts_centuries() {
            let clock = ManualClock::new();
            cases::longest_ttl(<$provider>::new(10).with_clock(clock.clone()), clock).await;
        }

        #[tokio::test]
        async fn real_time_ends_no_ttl_of_another_clock() {
            cases::stopped_clock(<$provider>::new(10).with_clock(ManualClock::new())).await;
        }

        #[tokio::test]
        async fn the_entry_count_is_bounded_whatever_the_costs() {
            let held = cases::held_after_flood(<$provider>::new(100), u64::MAX).await;
            assert!((50..1000).contains(&held), "{held} entries are held");
        }

        #[tokio::test]
        async fn a_provider_with_no_room_declines() {
            assert!(!<$provider>::new(0).set(item("a", HOUR)).await.unwrap());
        }
    };
}

#[cfg(feature = "mini-moka")]
mod mini_moka {
    use cascache_moka::MiniMokaProvider;

    use super::*;

    shared_tests!(MiniMokaProvider);
}

#[cfg(feature = "moka")]
mod moka {
    use cascache_moka::MokaProvider;

    use super::*;

    shared_tests!(MokaProvider);
    cascache_testkit::atomic_delete_suite!(MokaProvider::new(100));
    provider_suite!(weighted: MokaProvider::weighted(32 << 20));

    #[tokio::test]
    async fn the_total_cost_is_bounded() {
        let held = cases::held_after_flood(MokaProvider::weighted(100_000), 1000).await;
        assert!((50..1000).contains(&held), "{held} entries are held");
    }

    #[tokio::test]
    async fn an_entry_that_can_never_fit_is_declined_and_empties_its_key() {
        for (total, cost) in [(100, 101), (u64::MAX, u64::from(u32::MAX) + 1)] {
            let provider = MokaProvider::weighted(total);
            assert!(provider.set(item("a", HOUR).with_cost(cost - 1)).await.unwrap());
            assert!(!provider.set(item("a", HOUR).with_cost(cost)).await.unwrap());
            assert_eq!(provider.get("a").await.unwrap(), None);
        }
    }
}
