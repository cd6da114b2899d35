//! The contract of a provider that overrides [`Provider::delete_unchanged`].

#![allow(missing_docs, reason = "each case's name says what it checks")]

use std::sync::Arc;

use cascache_core::{Bytes, LocalVersionStore, Provider, Split, Store};

use super::{
    inputs::{HOUR, unique},
    provider::{get, set, value},
    store::probe::Probe,
    timing,
};

/// Tests a [`Provider`](cascache_core::Provider) whose `delete_unchanged` compares and deletes in
/// one atomic step. One that keeps the default fails it, and needs only
/// [`provider_suite!`](crate::provider_suite).
///
/// It takes the same forms as that suite.
#[macro_export]
macro_rules! atomic_delete_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, atomic_delete, ProviderFixture, $make, [
            a_good_value_that_replaced_a_corrupt_one_is_left,
            a_racing_set_is_never_deleted,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::atomic_delete_suite!(atomic_delete_suite: $make);
    };
}

pub async fn a_good_value_that_replaced_a_corrupt_one_is_left(provider: Arc<impl Provider>) {
    let store = Split::new(Arc::clone(&provider), LocalVersionStore::default());
    let probe = Probe::new(Arc::new(store));
    let (replaced, unchanged) = (probe.entry("a"), probe.entry("b"));
    let mut seen = Vec::new();
    // The first is also the start of every good frame.
    for (key, corrupt) in [(&replaced, "CASC"), (&unchanged, "garbage")] {
        set(&provider, key.as_str(), corrupt, HOUR).await;
        seen.push((key.clone(), probe.read(key).await.frame.expect("the bytes were stored")));
    }
    probe.fill(&replaced, "good").await;

    probe.store.discard(&seen).await.expect("discard failed");
    assert_eq!(probe.value(&replaced).await, Some("good".into()), "the good value was deleted");
    assert_eq!(probe.read(&unchanged).await.frame, None, "the corrupt value is still there");
}

pub async fn a_racing_set_is_never_deleted(provider: Arc<impl Provider>) {
    let key = unique();
    for round in 0..50 {
        set(&provider, &key, "corrupt", HOUR).await;
        timing::race(2, |task| {
            let (provider, key) = (Arc::clone(&provider), key.clone());
            async move {
                if task == round % 2 {
                    return set(&provider, &key, value(round), HOUR).await;
                }
                let seen = [(key.as_str(), Bytes::from("corrupt"))];
                provider.delete_unchanged(&seen).await.expect("delete_unchanged failed");
            }
        })
        .await;
        assert_eq!(get(&provider, &key).await, Some(value(round)), "the new value was deleted");
    }
}
