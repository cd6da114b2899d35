//! Options that are refused. Building never connects.

use std::time::Duration;

use cascache_core::ErrorKind;
use cascache_memcached::{MemcachedBackend, MemcachedBackendBuilder};

fn refusal(builder: MemcachedBackendBuilder) -> String {
    let error = builder.build().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    error.to_string()
}

#[test]
fn names_and_both_kinds_of_ip_address_are_accepted() {
    MemcachedBackend::new(["localhost:11211", "127.0.0.1:11211", "[::1]:11211"]).unwrap();
}

#[test]
fn a_bad_address_is_named_by_position_and_never_quoted() {
    for address in ["", "localhost", "localhost:99999", "memcache://me:hunter2@localhost:11211"] {
        let builder = MemcachedBackend::builder(["localhost:11211", address]);
        assert!(!format!("{builder:?}").contains("hunter2"));
        assert!(refusal(builder).contains("address 2 is not host:port"));
    }
}

#[test]
fn unusable_options_name_their_cure() {
    let builder = || MemcachedBackend::builder(["localhost:11211"]);
    assert!(refusal(MemcachedBackend::builder([""; 0])).contains("no memcached address"));
    assert!(refusal(MemcachedBackend::builder(["localhost:11211"; 2])).contains("list it once"));
    assert!(refusal(builder().timeout(Duration::ZERO)).contains("positive"));
    assert!(refusal(builder().max_connections(0)).contains("1 to 65535"));
    assert!(refusal(builder().max_connections(usize::MAX)).contains("1 to 65535"));
}
