use std::time::Duration;

use cascache_core::{Item, Provider};
use cascache_testkit::{ManualClock, MemoryProvider};

#[tokio::test]
async fn the_memory_provider_shows_what_it_holds() {
    let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    let provider = MemoryProvider::new().with_clock(clock.clone());
    provider.set(Item::new("brief", "v".into(), 3 * second).with_cost(7)).await.unwrap();
    provider.insert("foreign", "bytes");

    clock.advance(second);
    assert_eq!((provider.ttl("brief"), provider.cost("brief")), (Some(2 * second), Some(7)));
    assert_eq!(provider.keys(), ["brief", "foreign"]);
    clock.advance(2 * second);
    assert_eq!(provider.keys(), ["foreign"]);
    provider.clear();
    assert!(provider.is_empty());
}
