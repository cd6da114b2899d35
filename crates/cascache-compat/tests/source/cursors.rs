//! Both sides follow for one Redis, and go on from each other's cursors.

use std::{path::Path, time::Duration};

use cascache_compat::{
    Service, samples,
    service::{Entry, Setup, Write},
    until,
};

use crate::Deployment;

stories!(
    each_side_goes_on_where_the_other_stopped,
    both_sides_follow_at_once_and_one_takes_over,
    a_side_notices_that_the_other_has_pruned_what_it_missed,
);

/// The writes that a program with no source can make.
fn statements() -> impl Iterator<Item = (String, Vec<Entry>)> {
    samples::writes().into_iter().filter_map(|(write, ends)| match write {
        Write::Sql(sql) => Some((sql, ends)),
        _ => None,
    })
}

/// Caches every entry, and leaves a cursor for each cache.
fn fill_and_stop(on: &Deployment, program: &Path) {
    let mut service = Service::follow(program, &on.shared());
    service.fill(&samples::all_entries());
    service.close();
}

/// Each write is made while no process runs. A side that went too far back would also end what the
/// other has loaded again.
fn each_side_goes_on_where_the_other_stopped(on: &Deployment, first: &Path, second: &Path) {
    fill_and_stop(on, first);
    for ((sql, ends), program) in statements().zip([second, first].into_iter().cycle()) {
        println!("{sql}, and then {program:?} starts");
        on.database.query(&sql);
        let mut service = Service::follow(program, &on.shared());
        assert_eq!(service.take_resets(), [""; 0]);
        service.assert_ended(&samples::all_entries(), &ends);
        service.fill(&ends);
        service.close();
    }
}

fn both_sides_follow_at_once_and_one_takes_over(on: &Deployment, first: &Path, second: &Path) {
    fill_and_stop(on, first);
    let mut services = Vec::from([second, first].map(|it| Service::follow(it, &on.shared())));
    let (entries, mut ended) = (samples::all_entries(), Vec::new());
    for (number, (sql, ends)) in statements().enumerate() {
        println!("{sql}");
        if number == 2 {
            // The first is killed, perhaps while it leads.
            services.pop();
        }
        on.database.query(&sql);
        ended.extend(ends);
        for service in &mut services {
            service.await_misses(&ended);
            service.assert_ended(&entries, &ended);
            assert_eq!(service.take_resets(), [""; 0]);
        }
    }
}

fn a_side_notices_that_the_other_has_pruned_what_it_missed(
    on: &Deployment,
    follower: &Path,
    pruner: &Path,
) {
    fill_and_stop(on, follower);
    let (sql, ends) = statements().next().unwrap();
    on.database.query(&sql);
    let log = || on.database.query("SELECT namespace FROM cascache_log");
    assert!(!log().is_empty());

    let brief = Setup { retention: Duration::from_millis(200), ..on.local() };
    let mut pruner = Service::start(pruner, &brief);
    until("the log is empty", || {
        pruner.prune();
        log().is_empty()
    });
    pruner.close();
    Service::follow(follower, &on.shared()).assert_ended(&ends, &ends);
}
