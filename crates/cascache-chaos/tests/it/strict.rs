//! Separate readers on real PostgreSQL and Redis, beside a writer that has no cache.

use cascache_chaos::{
    Note, Report,
    strict::{Incident, Reading, Run},
};
use cascache_servers::Flow;

use crate::program;

/// Every reader hits before the first incident and after each one.
fn survive(reading: Reading, incidents: &[Incident]) -> (Report, u64) {
    let mut run = Run::start(program(), reading, 1);
    incidents.iter().for_each(|&incident| run.suffer(incident));
    let lost_updates = run.lost_updates();
    (run.finish(), lost_updates)
}

#[test]
fn no_strict_read_is_stale_whatever_befalls_its_reader_or_the_database() {
    let (report, lost_updates) = survive(Reading::Strict, &Incident::ALL);
    assert!(report.is_clean(), "{report}");
    assert!(lost_updates > 0, "neither the crash nor the failover lost a commit");
    let hits = report.count(Note::StoreHit) + report.count(Note::NearHit);
    assert!(hits > report.reads / 10, "{report}");
    assert!(report.count(Note::Audit) > 0, "{report}");
    println!("{report}");
}

#[test]
fn the_same_count_finds_stale_reads_when_the_source_is_not_strict() {
    let (report, _) = survive(Reading::Lagging, &[Incident::CutOff(Flow::Closed)]);
    assert!(report.stale > 0, "{report}");
}
