//! The contract of a [`Provider`].

#![allow(missing_docs, reason = "each case's name says what it checks")]

use std::{sync::Arc, time::Duration, time::Instant};

use cascache_core::{Bytes, Item, Provider};

use super::{
    inputs::{self, HOUR, LONG_TTLS, TINY_TTLS, borrowed, numbered, unique},
    timing::{self, CANCELLATIONS, SECOND},
};

/// Tests a [`Provider`](cascache_core::Provider) against its contract.
///
/// `provider_suite!(expr)` makes the module `provider_suite`, and `provider_suite!(name: expr)`
/// the module `name`. See [the crate's docs](crate#suites) for what `expr` may be.
#[macro_export]
macro_rules! provider_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, provider, ProviderFixture, $make, [
            a_key_holds_what_was_last_set,
            a_deleted_key_holds_nothing,
            an_unchanged_value_is_deleted,
            odd_keys_are_plain_text,
            long_keys_stay_apart,
            binary_and_empty_values_come_back_unchanged,
            an_oversized_value_never_leaves_the_old_one,
            long_ttls_keep_the_value,
            tiny_ttls_are_accepted_and_end,
            a_value_lasts_its_ttl_and_then_ends,
            a_new_value_brings_its_own_ttl,
            empty_batches_do_nothing,
            large_batches_keep_their_order,
            concurrent_calls_get_their_own_answers,
            a_cancelled_call_never_answers_the_next,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::provider_suite!(provider_suite: $make);
    };
}

pub(super) async fn get(provider: &impl Provider, key: &str) -> Option<Bytes> {
    provider.get(key).await.expect("get failed")
}

pub(super) async fn set(
    provider: &impl Provider,
    key: &str,
    value: impl Into<Bytes>,
    ttl: Duration,
) {
    let accepted = provider.set(Item::new(key, value.into(), ttl)).await;
    assert!(accepted.expect("set failed"), "a small value with a TTL of {ttl:?} was declined");
}

pub(super) fn value(number: usize) -> Bytes {
    format!("value {number}").into()
}

/// Gives each key its own value, singly, then deletes them one by one.
async fn assert_apart(provider: &impl Provider, keys: &[String]) {
    for (number, key) in keys.iter().enumerate() {
        set(provider, key, value(number), HOUR).await;
    }
    let expected: Vec<_> = (0..keys.len()).map(|number| Some(value(number))).collect();
    assert_eq!(provider.get_many(&borrowed(keys)).await.expect("get_many failed"), expected);
    for (number, key) in keys.iter().enumerate() {
        assert_eq!(get(provider, key).await, expected[number], "key {number} met another");
        provider.delete(key).await.expect("delete failed");
        assert_eq!(get(provider, key).await, None, "key {number} outlived its delete");
    }
}

pub async fn a_key_holds_what_was_last_set(provider: Arc<impl Provider>) {
    let key = unique();
    assert_eq!(get(&provider, &key).await, None);
    for text in ["a long first value", "second"] {
        set(&provider, &key, text, HOUR).await;
        assert_eq!(get(&provider, &key).await, Some(text.into()));
    }
}

pub async fn a_deleted_key_holds_nothing(provider: Arc<impl Provider>) {
    assert_apart(&provider, &numbered(2)).await;
    provider.delete(&unique()).await.expect("deleting a missing key is not an error");
}

pub async fn an_unchanged_value_is_deleted(provider: Arc<impl Provider>) {
    let (keys, neighbour, missing) = (numbered(300), unique(), unique());
    let values = inputs::odd_values().into_iter().chain((0..).map(value));
    let mut seen: Vec<_> = borrowed(&keys).into_iter().zip(values).collect();
    let items: Vec<_> = seen.iter().map(|(key, it)| Item::new(key, it.clone(), HOUR)).collect();
    provider.set_many(&items).await.expect("set_many failed");
    set(&provider, &neighbour, value(0), HOUR).await;

    seen.push((&missing, value(0)));
    for seen in [&[][..], &seen] {
        provider.delete_unchanged(seen).await.expect("delete_unchanged failed");
    }
    let left = provider.get_many(&borrowed(&keys)).await.expect("get_many failed");
    assert_eq!(left.iter().position(Option::is_some), None, "an unchanged value is still there");
    assert_eq!(get(&provider, &neighbour).await, Some(value(0)), "another key's value went");
}

pub async fn odd_keys_are_plain_text(provider: Arc<impl Provider>) {
    assert_apart(&provider, &inputs::odd_keys()).await;
}

pub async fn long_keys_stay_apart(provider: Arc<impl Provider>) {
    assert_apart(&provider, &inputs::long_keys(34 * 1024)).await;
}

pub async fn binary_and_empty_values_come_back_unchanged(provider: Arc<impl Provider>) {
    let (key, missing) = (unique(), unique());
    for (number, value) in inputs::odd_values().into_iter().enumerate() {
        set(&provider, &key, value.clone(), HOUR).await;
        assert!(get(&provider, &key).await.as_ref() == Some(&value), "value {number} changed");
        let many = provider.get_many(&[&key, &missing]).await.expect("get_many failed");
        assert!(many == [Some(value), None], "value {number} changed in get_many");
    }
}

pub async fn an_oversized_value_never_leaves_the_old_one(provider: Arc<impl Provider>) {
    let (key, neighbour, huge) = (unique(), unique(), inputs::oversized());
    for in_batch in [false, true] {
        set(&provider, &key, "old", HOUR).await;
        let item = Item::new(&key, huge.clone(), HOUR);
        let accepted = if in_batch {
            let items = [item, Item::new(&neighbour, value(0), HOUR)];
            let accepted = provider.set_many(&items).await.expect("set_many failed");
            assert!(accepted[1], "a small item was declined with its oversized neighbour");
            accepted[0]
        } else {
            provider.set(item).await.expect("an oversized value is declined, not an error")
        };
        if let Some(held) = get(&provider, &key).await {
            assert!(accepted, "a declined set left {} bytes under the key", held.len());
            assert!(held == huge, "an accepted set left other bytes under the key");
        }
    }
}

pub async fn long_ttls_keep_the_value(provider: Arc<impl Provider>) {
    for ttl in LONG_TTLS {
        let (single, batched) = (unique(), unique());
        set(&provider, &single, "kept", ttl).await;
        let items = [Item::new(&batched, "kept".into(), ttl)];
        assert_eq!(provider.set_many(&items).await.expect("set_many failed"), [true]);
        for key in [single, batched] {
            assert_eq!(get(&provider, &key).await, Some("kept".into()), "with a TTL of {ttl:?}");
        }
    }
}

pub async fn tiny_ttls_are_accepted_and_end(provider: Arc<impl Provider>) {
    let keys = numbered(TINY_TTLS.len());
    for (key, ttl) in keys.iter().zip(TINY_TTLS) {
        set(&provider, key, "brief", ttl).await;
    }
    for key in &keys {
        timing::until_not("a value", async || get(&provider, key).await.is_some()).await;
    }
}

pub async fn a_value_lasts_its_ttl_and_then_ends(provider: Arc<impl Provider>) {
    let (key, start) = (unique(), Instant::now());
    set(&provider, &key, "brief", SECOND).await;
    timing::lasts("a value", start, SECOND, async || get(&provider, &key).await.is_some()).await;
    let many = provider.get_many(&[&key, &unique()]).await.expect("get_many failed");
    assert_eq!(many, [None, None], "get_many returned an expired value");
}

pub async fn a_new_value_brings_its_own_ttl(provider: Arc<impl Provider>) {
    let (lengthened, shortened) = (unique(), unique());
    set(&provider, &lengthened, "old", SECOND).await;
    set(&provider, &shortened, "old", HOUR).await;
    let new = |key, ttl| Item::new(key, "new".into(), ttl);
    let items = [new(&lengthened, HOUR), new(&shortened, SECOND)];
    assert_eq!(provider.set_many(&items).await.expect("set_many failed"), [true, true]);

    timing::until_not("a value", async || get(&provider, &shortened).await.is_some()).await;
    assert_eq!(get(&provider, &lengthened).await, Some("new".into()), "the old TTL was kept");
}

pub async fn empty_batches_do_nothing(provider: Arc<impl Provider>) {
    assert!(provider.get_many(&[]).await.expect("get_many failed").is_empty());
    assert!(provider.set_many(&[]).await.expect("set_many failed").is_empty());
    provider.delete_many(&[]).await.expect("delete_many failed");
}

pub async fn large_batches_keep_their_order(provider: Arc<impl Provider>) {
    let keys = numbered(3_000);
    let keys = borrowed(&keys);
    let assert_held = async |held: fn(usize) -> bool| {
        let values = provider.get_many(&keys).await.expect("get_many failed");
        assert_eq!(values.len(), keys.len());
        for (number, found) in values.into_iter().enumerate() {
            assert_eq!(found, held(number).then(|| value(number)), "at position {number}");
        }
    };
    assert_held(|_| false).await;

    let item = |number: usize| Item::new(keys[number], value(number), HOUR);
    let items: Vec<_> = (0..keys.len()).filter(|number| number % 3 != 0).map(item).collect();
    let accepted = provider.set_many(&items).await.expect("set_many failed");
    assert!(accepted == vec![true; items.len()], "set_many did not accept every item");
    assert_held(|number| number % 3 != 0).await;

    let even: Vec<_> = keys.iter().copied().step_by(2).collect();
    provider.delete_many(&even).await.expect("delete_many failed");
    assert_held(|number| number % 3 != 0 && number % 2 != 0).await;
}

pub async fn concurrent_calls_get_their_own_answers(provider: Arc<impl Provider>) {
    timing::race(16, |task| {
        let provider = Arc::clone(&provider);
        async move {
            let key = unique();
            for number in task * 10..task * 10 + 10 {
                set(&provider, &key, value(number), HOUR).await;
                assert_eq!(get(&provider, &key).await, Some(value(number)));
            }
        }
    })
    .await;
}

pub async fn a_cancelled_call_never_answers_the_next(provider: Arc<impl Provider>) {
    let (dropped, next, scratch) = (unique(), unique(), unique());
    set(&provider, &dropped, "dropped", HOUR).await;
    set(&provider, &next, "next", HOUR).await;
    let check = async || assert_eq!(get(&provider, &next).await, Some("next".into()));
    for round in 0..CANCELLATIONS {
        timing::cancel(round, provider.get(&dropped)).await;
        check().await;
        timing::cancel(round, provider.get_many(&[&dropped, &scratch])).await;
        check().await;
        timing::cancel(round, provider.set(Item::new(&scratch, value(round), HOUR))).await;
        check().await;
        timing::cancel(round, provider.delete(&scratch)).await;
        check().await;
    }
}
