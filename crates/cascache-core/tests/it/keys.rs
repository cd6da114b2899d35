//! Different things never share a storage key.

use std::collections::{BTreeSet, HashMap};

use cascache_core::{
    ErrorKind, KeyKind, Namespace,
    limits::{MAX_KEY_LEN, MAX_NAMESPACE_LEN},
};
use proptest::{collection::vec, prelude::*};

/// Short texts of the framing's own characters, so that near collisions are common.
const TRICKY: &str = "[a1:#@^!~é]{1,3}";

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_way_of_splitting_a_text_meets_another(text in "[a1:#@^!~]{3,12}") {
        let mut seen = HashMap::new();
        for cut in 1..text.len() - 1 {
            let (namespace, key) = (Namespace::new(&text[..cut]).unwrap(), &text[cut + 1..]);
            for stored in [namespace.entry(key).unwrap(), namespace.tag(key).unwrap()] {
                prop_assert_eq!(seen.insert(String::from(stored), cut), None);
            }
        }
    }

    #[test]
    fn a_prefix_covers_its_own_namespace_only(name in TRICKY, more in TRICKY, key in TRICKY) {
        let own = Namespace::new(&name).unwrap();
        let other = Namespace::new(&format!("{name}{more}")).unwrap();
        for (of, not_of) in [(&own, &other), (&other, &own)] {
            for stored in [of.entry(&key).unwrap(), of.tag(&key).unwrap(), of.batch([&*key])] {
                prop_assert!(stored.as_str().starts_with(of.prefix()));
                prop_assert!(!stored.as_str().starts_with(not_of.prefix()));
            }
        }
    }

    #[test]
    fn a_storage_key_gives_back_its_parts(name in "(?s).{1,20}", key in "(?s).{1,20}") {
        let namespace = Namespace::new(&name).unwrap();
        prop_assert_eq!(namespace.name(), name);
        let (entry, tag) = (namespace.entry(&key).unwrap(), namespace.tag(&key).unwrap());
        for (stored, kind) in [(entry, KeyKind::Entry), (tag, KeyKind::Tag)] {
            let parts = (stored.prefix(), stored.kind(), stored.name());
            prop_assert_eq!(parts, (namespace.prefix(), kind, &*key));
        }
    }

    #[test]
    fn batch_keys_are_equal_exactly_when_their_sets_are(
        one in vec("[ab]{1,2}", 0..4),
        other in vec("[ab]{1,2}", 0..4),
    ) {
        let users = Namespace::new("user").unwrap();
        let key = |keys: &[String]| users.batch(keys.iter().map(String::as_str));
        let same_set = BTreeSet::from_iter(&one) == BTreeSet::from_iter(&other);
        prop_assert_eq!(key(&one) == key(&other), same_set);
    }
}

#[test]
fn storage_keys_are_readable_and_count_bytes() {
    let users = Namespace::new("user").unwrap();
    assert_eq!(users.entry("42").unwrap().as_str(), "cas:4:user:42");
    assert_eq!(users.tag("org:7").unwrap().as_str(), "cas:4:user#org:7");
    assert_eq!(Namespace::new("é").unwrap().prefix(), "cas:2:é");
}

#[test]
fn a_batch_key_ignores_order_and_repeats_but_not_boundaries() {
    let users = Namespace::new("user").unwrap();
    assert_eq!(users.batch(["b", "a", "b"]), users.batch(["a", "b"]));
    assert_ne!(users.batch(["ab", "c"]), users.batch(["a", "bc"]));
}

#[test]
fn a_bad_key_or_tag_gets_an_error_that_names_the_limit_and_not_the_key() {
    let users = Namespace::new("user").unwrap();
    assert!(users.entry(&"k".repeat(MAX_KEY_LEN)).is_ok());
    for text in [String::new(), "k".repeat(MAX_KEY_LEN + 1)] {
        for error in [users.entry(&text).unwrap_err(), users.tag(&text).unwrap_err()] {
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
            assert!(error.message().contains("32768") && !error.message().contains("kk"));
        }
    }
}

#[test]
fn an_empty_or_long_namespace_is_a_config_error() {
    assert!(Namespace::new(&"n".repeat(MAX_NAMESPACE_LEN)).is_ok());
    for (name, cause) in [(String::new(), "empty"), ("n".repeat(MAX_NAMESPACE_LEN + 1), "1024")] {
        let error = Namespace::new(&name).unwrap_err();
        assert!(error.kind() == ErrorKind::Config && error.message().contains(cause), "{error}");
    }
}
