//! Separate replica processes on real Redis.

mod commits;
mod strict;

use std::{path::Path, process::Command};

use cascache_chaos::{
    Deployment::{self, Cluster, Sentinel, Standalone},
    Fault, Fleet, Note, Report,
    replica::Role::{self, CacheAside, Checked, Crowd, Direct, Hot, Leased, SharingCrowd},
    stampede,
};
use cascache_servers::Flow;

const LEASED: [Role; 4] = [Leased, Leased, Leased, Direct];

fn program() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_cascache-chaos"))
}

/// Every replica hits and invalidates before the first fault and after each one.
#[track_caller]
fn survive(deployment: Deployment, roles: &[Role], faults: &[Fault]) -> Report {
    let mut fleet = Fleet::start(program(), deployment, roles, 1);
    faults.iter().for_each(|&fault| fleet.suffer(fault));
    let report = fleet.finish();
    assert!(report.is_clean(), "{report}");
    report
}

#[test]
fn no_read_is_stale_while_replicas_are_killed_or_frozen() {
    let faults = [Fault::KillReplica, Fault::FreezeReplica, Fault::FreezeReplica];
    let report = survive(Standalone, &LEASED, &faults);
    assert!(report.count(Note::LeaseLost) > 0, "{report}");
}

#[test]
fn no_read_is_stale_while_replicas_are_cut_off() {
    let flows = [Flow::Closed, Flow::Stalled, Flow::DropReplies, Flow::Blackhole];
    let report = survive(Standalone, &LEASED, &flows.map(Fault::CutOff));
    assert!(report.count(Note::LeaseLost) > 0, "{report}");
}

#[test]
fn no_read_is_stale_after_a_replica_is_left_behind_by_the_log() {
    let report = survive(Standalone, &LEASED, &[Fault::LeaveBehind]);
    assert!(report.count(Note::NearCacheReset) > 0, "{report}");
}

#[test]
fn no_read_is_stale_when_redis_loses_the_lease_state() {
    let faults = [Fault::Flush, Fault::EvictLeases, Fault::FillMemory("allkeys-lru")];
    let report = survive(Standalone, &LEASED, &faults);
    assert!(report.count(Note::NearCacheReset) > 0, "{report}");
}

#[test]
fn no_read_is_stale_after_a_restart_from_an_old_snapshot() {
    let report = survive(Standalone, &LEASED, &[Fault::RestartFromSnapshot; 2]);
    assert!(report.count(Note::NearCacheReset) > 0, "{report}");
}

#[test]
fn no_read_is_stale_after_sentinel_promotes_a_replica_that_lagged() {
    let report = survive(Sentinel, &LEASED, &[Fault::FailOver]);
    assert!(report.count(Note::NearCacheReset) > 0, "{report}");
}

#[test]
fn no_read_is_stale_while_a_cluster_fails_over_and_moves_slots() {
    let report = survive(Cluster, &LEASED, &[Fault::FailOver, Fault::MigrateSlots]);
    assert!(report.count(Note::NearCacheReset) > 0, "{report}");
}

#[test]
fn near_caches_without_leases_are_never_stale_either() {
    let faults = [Fault::FreezeReplica, Fault::CutOff(Flow::Closed), Fault::RestartFromSnapshot];
    survive(Standalone, &[Checked; 3], &faults);
}

/// Lets the replicas work, with no fault, for longer and longer until a read is stale.
fn goes_stale(roles: &[Role]) -> bool {
    (0..6).any(|attempt| {
        let mut fleet = Fleet::start(program(), Standalone, roles, attempt);
        (0..4 << attempt).for_each(|_| fleet.await_work());
        let report = fleet.finish();
        println!("{report}");
        report.stale > 0
    })
}

#[test]
fn the_count_finds_the_stale_reads_of_plain_cache_aside() {
    assert!(goes_stale(&[CacheAside; 3]));
}

#[test]
fn the_count_finds_the_stale_reads_that_a_writer_without_leases_causes() {
    assert!(goes_stale(&[Leased, Hot, Checked]));
}

#[test]
fn a_run_fails_if_its_time_limit_comes_before_its_counts() {
    let options = ["run", "--seed=1", "--deployment=standalone", "--time-limit=1", "--faults=1000"];
    let output = Command::new(program()).args(options).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && log.contains("the time limit came before"), "{log}");
}

#[test]
fn five_crowds_on_one_cold_key_cause_one_load_if_they_share_across_replicas() {
    let report = stampede(program(), SharingCrowd, 5);
    assert_eq!((report.reads, report.count(Note::Load)), (1000, 1), "{report}");
}

#[test]
fn five_crowds_on_one_cold_key_cause_a_load_each_if_they_do_not() {
    let report = stampede(program(), Crowd, 5);
    assert_eq!((report.reads, report.count(Note::Load)), (1000, 5), "{report}");
}
