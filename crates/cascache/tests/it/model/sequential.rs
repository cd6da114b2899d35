//! With no calls overlapping, a map predicts every answer: a needless miss fails too.

use std::{collections::HashMap, convert::Infallible, time::Duration};

use cascache::{Cache, Version, WriteOutcome};
use cascache_testkit::TokioClock;
use proptest::{collection::vec, prelude::*, test_runner::TestRunner};

use super::{
    options::{Options, TTL},
    script::{KEYS, Key, Scope, TAG},
    strategies::{key, keys, scope},
};
use crate::world::{Topology, World};

super::on_every_topology!(every_hit_and_miss_is_predicted);

#[derive(Clone, Debug)]
enum Step {
    Get(Key),
    Load(Key, bool),
    LoadMany(Vec<Key>, bool),
    Snapshot(Key, bool),
    /// Stores a value under the oldest snapshot.
    Store,
    Put(Key),
    /// Invalidates from a replica, modulo their number.
    Invalidate(usize, Scope),
    Expire,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => key().prop_map(Step::Get),
        3 => (key(), any::<bool>()).prop_map(|(key, tagged)| Step::Load(key, tagged)),
        2 => (keys(), any::<bool>()).prop_map(|(keys, tagged)| Step::LoadMany(keys, tagged)),
        3 => (key(), any::<bool>()).prop_map(|(key, tagged)| Step::Snapshot(key, tagged)),
        3 => Just(Step::Store),
        1 => key().prop_map(Step::Put),
        3 => (0..3usize, scope()).prop_map(|(replica, scope)| Step::Invalidate(replica, scope)),
        1 => Just(Step::Expire),
    ]
}

struct Snapshot {
    key: Key,
    tagged: bool,
    version: Version,
    /// `None` once a dead entry may have taken the fence with it.
    expected: Option<WriteOutcome>,
}

#[derive(Default)]
struct Model {
    /// Each cached value, and whether it is tagged.
    entries: HashMap<Key, (String, bool)>,
    snapshots: Vec<Snapshot>,
    /// Keys whose entry has died without its fence. The next read may remove both.
    littered: Vec<Key>,
}

impl Model {
    fn value(&self, key: Key) -> Option<String> {
        self.entries.get(key).map(|(value, _)| value.clone())
    }

    /// A call with a tag takes only an entry that has it.
    fn load(&mut self, key: Key, new: &str, tagged: bool) -> String {
        if self.entries.get(key).is_none_or(|&(_, has_tag)| tagged && !has_tag) {
            self.entries.insert(key, (new.to_owned(), tagged));
        }
        self.entries[key].0.clone()
    }

    fn invalidate(&mut self, scope: &Scope) {
        self.entries.retain(|key, (_, tagged)| !scope.covers(key, *tagged));
        for snapshot in self.snapshots.iter_mut().filter(|it| scope.covers(it.key, it.tagged)) {
            snapshot.expected = Some(WriteOutcome::VersionMismatch);
        }
    }

    async fn step(&mut self, replicas: &[Cache<String>], step: Step, new: String) {
        let (cache, tags) = (&replicas[0], |tagged: bool| tagged.then_some(TAG));
        let before: Vec<_> = self.entries.keys().copied().collect();
        match step {
            Step::Get(key) => assert_eq!(cache.get(key).await.unwrap(), self.value(key)),
            Step::Load(key, tagged) => {
                let load = || async { Ok::<_, Infallible>(new.clone()) };
                let found = cache.entry(key).tags(tags(tagged)).get_or_load(load).await.unwrap();
                assert_eq!(found, self.load(key, &new, tagged));
            }
            Step::LoadMany(keys, tagged) => {
                let load = |missing: Vec<String>| async {
                    Ok::<_, Infallible>(missing.into_iter().map(|key| (key, new.clone())))
                };
                let found =
                    cache.entries(&keys).tags(tags(tagged)).get_or_load(load).await.unwrap();
                for key in keys {
                    assert_eq!(found[key], self.load(key, &new, tagged));
                }
            }
            Step::Snapshot(key, tagged) => {
                let version = cache.entry(key).tags(tags(tagged)).snapshot_version().await.unwrap();
                // A snapshot keeps the tags of the entry that it finds.
                let tagged = tagged || self.entries.get(key).is_some_and(|entry| entry.1);
                let expected = Some(WriteOutcome::Stored);
                self.snapshots.push(Snapshot { key, tagged, version, expected });
            }
            Step::Store if self.snapshots.is_empty() => {}
            Step::Store => {
                let Snapshot { key, tagged, version, expected } = self.snapshots.remove(0);
                let outcome = cache.set_if_version(key, new.clone(), version).await.unwrap();
                assert_eq!(outcome, expected.unwrap_or(outcome));
                if outcome == WriteOutcome::Stored {
                    self.entries.insert(key, (new, tagged));
                }
            }
            Step::Put(key) => {
                assert_eq!(cache.put(key, new.clone()).await.unwrap(), WriteOutcome::Stored);
                let tagged = self.entries.get(key).is_some_and(|entry| entry.1);
                self.invalidate(&Scope::Keys(vec![key]));
                self.entries.insert(key, (new, tagged));
            }
            Step::Invalidate(replica, scope) => {
                scope.invalidate(&replicas[replica % replicas.len()]).await.unwrap();
                self.invalidate(&scope);
                if matches!(scope, Scope::Tag) {
                    self.littered
                        .extend(before.iter().filter(|it| !self.entries.contains_key(*it)));
                }
            }
            Step::Expire => {
                tokio::time::sleep(LONG_TTL).await;
                self.entries.clear();
                self.littered.extend(KEYS);
            }
        }
        for snapshot in self.snapshots.iter_mut().filter(|it| self.littered.contains(&it.key)) {
            snapshot.expected.take_if(|expected| *expected == WriteOutcome::Stored);
        }
        self.littered.retain(|key| !self.entries.contains_key(key));
    }
}

/// Longer than all the waiting for leases in one script.
const LONG_TTL: Duration = TTL.saturating_mul(4);

fn every_hit_and_miss_is_predicted(topology: Topology) {
    let outcome = TestRunner::new(super::seeded(200)).run(&vec(step(), 1..40), |script| {
        super::simulate(async {
            let world = World::new(topology, 0, TokioClock::new(), |builder| {
                Options::with(&[]).apply(builder, |_| true).ttl(LONG_TTL)
            });
            let mut model = Model::default();
            for (number, step) in script.into_iter().enumerate() {
                model.step(&world.caches, step, number.to_string()).await;
            }
        });
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
