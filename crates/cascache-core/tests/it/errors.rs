use std::{error::Error as _, io};

use cascache_core::{Error, ErrorKind};

fn refused() -> Error {
    Error::store("the read failed", io::Error::new(io::ErrorKind::ConnectionRefused, "refused"))
}

#[test]
fn an_error_prints_its_message_and_then_its_cause() {
    assert_eq!(refused().to_string(), "the read failed: refused");
    assert_eq!(refused().message(), "the read failed");
    assert_eq!(Error::config("ttl is zero").to_string(), "ttl is zero");
    assert!(Error::config("ttl is zero").source().is_none());
}

#[test]
fn a_clone_keeps_the_kind_and_a_deep_cause() {
    let layered = Error::with_source(ErrorKind::Load, "the loader failed", refused());
    let clone = std::thread::scope(|scope| scope.spawn(|| layered.clone()).join().unwrap());
    assert_eq!(clone.kind(), ErrorKind::Load);
    assert_eq!(clone.downcast_ref::<Error>().unwrap().kind(), ErrorKind::Store);
    assert_eq!(clone.downcast_ref::<io::Error>().unwrap().kind(), io::ErrorKind::ConnectionRefused);
    assert!(clone.downcast_ref::<std::fmt::Error>().is_none());
}

/// What `anyhow` prints for `{:#}`.
fn report(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[test]
fn an_error_for_a_report_names_each_cause_once_and_still_leads_to_it() {
    let layered = Error::with_source(ErrorKind::Load, "the loader failed", refused());
    let reported = layered.clone().for_report().for_report();
    assert_eq!(report(&reported), "the loader failed: the read failed: refused");
    assert_eq!(report(&reported), layered.to_string());
    assert_eq!(format!("{reported:?}"), format!("{layered:?}"));
    assert!(reported.downcast_ref::<io::Error>().is_some());
    for error in [refused(), refused().for_report()] {
        assert!(error.source().unwrap().is::<io::Error>());
    }
    assert_eq!(report(&Error::config("ttl is zero").for_report()), "ttl is zero");
}

#[test]
fn kinds_have_the_names_that_dashboards_rely_on() {
    use ErrorKind::*;
    let kinds = [Config, InvalidInput, TooLarge, Codec, Store, Load, LoadTimeout, Cycle, Write];
    let names = "config invalid_input too_large codec store load load_timeout cycle write";
    assert_eq!(kinds.map(ErrorKind::name).join(" "), names);
    assert_eq!(Closed.name(), "closed");
}
