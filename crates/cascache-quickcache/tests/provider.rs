//! The provider. The store of decoded values is tested through the `cascache` crate.

use std::time::Duration;

use cascache_core::{Bytes, Item, LocalVersionStore, Provider, Split};
use cascache_quickcache::QuickCacheProvider;
use cascache_testkit::{ManualClock, provider_suite, store_suite};

provider_suite!(by_count: QuickCacheProvider::new(100_000));
provider_suite!(by_weight: QuickCacheProvider::weighted(256 << 20));
store_suite!(Split::new(QuickCacheProvider::new(100_000), LocalVersionStore::default()));

const MINUTE: Duration = Duration::from_secs(60);

async fn set(provider: &QuickCacheProvider, key: &str, cost: u64) -> bool {
    provider.set(Item::new(key, Bytes::from_static(b"v"), MINUTE).with_cost(cost)).await.unwrap()
}

#[tokio::test]
async fn a_ttl_is_exact() {
    let clock = ManualClock::new();
    let provider = QuickCacheProvider::new(8).with_clock(clock.clone());
    set(&provider, "a", 1).await;
    clock.advance(MINUTE - Duration::from_nanos(1));
    assert!(provider.get("a").await.unwrap().is_some());
    clock.advance(Duration::from_nanos(1));
    assert_eq!(provider.get("a").await.unwrap(), None);
}

#[tokio::test]
async fn three_percent_of_the_total_fits_and_a_declined_item_leaves_no_old_value() {
    for total in [100, 1 << 20, 1 << 40] {
        let provider = QuickCacheProvider::weighted(total);
        assert!(set(&provider, "a", total * 3 / 100).await);
        assert!(provider.get("a").await.unwrap().is_some());
        for cost in [total, u64::MAX] {
            set(&provider, "a", 1).await;
            let accepted = set(&provider, "a", cost).await;
            assert_eq!(provider.get("a").await.unwrap().is_some(), accepted);
            assert!(!accepted || cost <= total);
        }
    }
}

#[tokio::test]
async fn items_that_cost_nothing_are_still_evicted() {
    let (provider, mut kept) = (QuickCacheProvider::weighted(10), 0);
    let keys: Vec<_> = (0..100).map(|key| key.to_string()).collect();
    for key in &keys {
        set(&provider, key, 0).await;
    }
    for key in &keys {
        kept += usize::from(provider.get(key).await.unwrap().is_some());
    }
    assert_eq!(kept, 10);
}
