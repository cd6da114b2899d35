//! One side commits, and the other loses exactly the entries that the write ends.

use std::path::Path;

use cascache_compat::{
    Service, samples,
    service::{Entry, Setup},
};

use crate::{Deployment, deployment::without_polling};

stories!(
    the_follower_applies_the_commits_of_the_other_side,
    sync_applies_the_commits_of_the_other_side,
    a_commit_invalidates_what_the_other_side_shares_before_it_returns,
);

/// Plays every write. `catch_up` runs between each commit and the reader's reads.
fn play(setup: &Setup, [reader, writer]: [&Path; 2], catch_up: fn(&mut Service, &[Entry])) {
    let [mut reader, mut writer] = [reader, writer].map(|it| Service::follow(it, setup));
    let (entries, mut ended) = (samples::all_entries(), Vec::new());
    reader.fill(&entries);
    for (write, ends) in samples::writes() {
        println!("{write:?}");
        writer.commit(&write);
        ended.extend(ends);
        catch_up(&mut reader, &ended);
        reader.assert_ended(&entries, &ended);
    }
}

fn the_follower_applies_the_commits_of_the_other_side(on: &Deployment, a: &Path, b: &Path) {
    play(&on.local(), [a, b], Service::await_misses);
}

fn sync_applies_the_commits_of_the_other_side(on: &Deployment, a: &Path, b: &Path) {
    play(&without_polling(on.local()), [a, b], |reader, _| reader.sync());
}

fn a_commit_invalidates_what_the_other_side_shares_before_it_returns(
    on: &Deployment,
    a: &Path,
    b: &Path,
) {
    play(&without_polling(on.shared()), [a, b], |_, _| ());
}
