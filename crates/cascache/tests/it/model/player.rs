//! Plays a script against a cache. Each call is a task, so a later step can overtake it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use cascache::{Cache, Error, ErrorKind, LoadingCache, Version, WriteOutcome};
use cascache_testkit::{Op, Pause, TokioClock, When};
use tokio::{
    sync::RwLock,
    task::JoinHandle,
    time::{sleep, timeout},
};

use super::{
    history::{History, LoaderPanic},
    options::{GRACE, Options, Switch, TTL},
    script::{Ending, Fault, KEYS, Key, Read, Scope, Step, TAG},
};
use crate::world::{LEASE, Topology, World};

/// Long enough for every retry, backoff and takeover.
const RECOVERY: Duration = Duration::from_secs(10);

/// One replica, as a task sees it.
#[derive(Clone)]
struct Caller {
    cache: Cache<String>,
    loading: LoadingCache<String>,
    history: History,
    options: Arc<Options>,
    /// Whether the backends answer at once and never fail.
    calm: bool,
    /// `put` is sound only for a key's sole writer, so it shuts out the others.
    writers: Arc<RwLock<()>>,
}

/// Values that were read by hand, and wait to be stored.
struct Fill {
    caller: Caller,
    loads: Vec<(Key, usize, Version)>,
}

pub(crate) struct Player {
    world: World,
    history: History,
    callers: Vec<Caller>,
    reads: Vec<JoinHandle<()>>,
    writes: Vec<JoinHandle<()>>,
    fills: Arc<Mutex<Vec<Fill>>>,
    pauses: Vec<Pause>,
}

fn take<T>(from: &mut Vec<T>, which: usize) -> Option<T> {
    Some(from.remove(which.checked_rem(from.len())?))
}

fn tags(tagged: bool) -> Vec<&'static str> {
    Vec::from_iter(tagged.then_some(TAG))
}

impl Player {
    /// Plays `script`, panics at the first wrong answer, and returns the number of hits.
    pub(crate) async fn play(topology: Topology, options: Options, script: Vec<Step>) -> u64 {
        let calm = !script.iter().any(|step| matches!(step, Step::Fault { .. }));
        let mut player = Self::new(topology, options, calm);
        // Leases are granted, and their first epoch stops being quiet.
        for caller in &player.callers {
            caller.cache.get("warm-up").await.unwrap();
        }
        sleep(2 * LEASE).await;
        for step in script {
            player.step(step).await;
            // Paused time moves only once every task has run as far as it can.
            sleep(Duration::from_millis(1)).await;
        }
        player.finish().await
    }

    fn new(topology: Topology, options: Options, calm: bool) -> Self {
        let (history, options, writers) = (History::default(), Arc::new(options), Arc::default());
        let world = World::new(topology, 0, TokioClock::new(), |builder| {
            let history = history.clone();
            options.apply(builder, move |value| history.events().keeps(value))
        });
        let caller = |cache: &Cache<String>| {
            let source = history.clone();
            let loading = cache.clone().with_loader(move |key: String| {
                let load = source.clone().load(vec![key], false, true);
                async { load.await.map(|found| found.into_values().next()) }
            });
            let (options, writers) = (Arc::clone(&options), Arc::clone(&writers));
            Caller {
                cache: cache.clone(),
                loading,
                history: history.clone(),
                options,
                calm,
                writers,
            }
        };
        let callers = world.caches.iter().map(caller).collect();
        let (reads, writes, fills, pauses) = Default::default();
        Self { world, history, callers, reads, writes, fills, pauses }
    }

    fn caller(&self, replica: usize) -> Caller {
        self.callers[replica % self.callers.len()].clone()
    }

    async fn step(&mut self, step: Step) {
        match step {
            Step::Read { replica, read, tagged, hold } => {
                self.history.events().holding = hold;
                self.reads.push(tokio::spawn(self.caller(replica).read(read, tagged)));
            }
            Step::Release(which, ending) => {
                let mut events = self.history.events();
                events.held.retain(|load| !load.is_closed());
                if let Some(load) = take(&mut events.held, which) {
                    events.a_load_failed |= !matches!(ending, Ending::Succeed);
                    load.send(ending).unwrap();
                }
            }
            Step::Cancel(which) => {
                let mut running = self.reads.iter().filter(|read| !read.is_finished()).collect();
                take(&mut running, which).inspect(|read| read.abort());
            }
            Step::Snapshot { replica, keys, tagged } => {
                let (caller, fills) = (self.caller(replica), Arc::clone(&self.fills));
                self.writes.push(tokio::spawn(async move {
                    let fill = caller.snapshot(keys, tagged).await;
                    fills.lock().unwrap().extend(fill);
                }));
            }
            Step::Store { snapshot, as_batch } => {
                let fill = take(&mut self.fills.lock().unwrap(), snapshot);
                self.writes.extend(fill.map(|fill| tokio::spawn(fill.store(as_batch))));
            }
            Step::Invalidate { replica, scope } => {
                self.writes.push(tokio::spawn(self.caller(replica).invalidate(scope)));
            }
            Step::Put { replica, key } => {
                self.writes.push(tokio::spawn(self.caller(replica).put(key)))
            }
            Step::Toggle(key) => self.history.events().toggle(key),
            Step::Veto(key) => self.history.events().veto(key),
            Step::EvictValue(key) => self.world.evict_value(key),
            Step::EvictFence(rest) => self.world.evict_fence(rest).await,
            Step::Advance { millis } => sleep(Duration::from_millis(millis)).await,
            Step::Fault { replica, fault } => self.inject(replica % self.callers.len(), fault),
        }
    }

    fn inject(&mut self, replica: usize, fault: Fault) {
        let (faults, leases) = (&self.world.faults[replica], &self.world.leases[replica]);
        match fault {
            Fault::Pause(op, when) => self.pauses.push(faults.pause(op, when)),
            Fault::Resume(which) => {
                self.pauses.sort_by_key(|pause| !pause.is_reached());
                let reached = self.pauses.iter().filter(|pause| pause.is_reached()).count();
                which.checked_rem(reached).map(|which| self.pauses.remove(which));
            }
            Fault::FailNext(op, when) => _ = faults.fail_next(op, when),
            Fault::Outage => _ = faults.fail(Op::Any, When::Before, 1.0),
            Fault::CutOffLeases => leases.cut_off(true),
            Fault::DropSignals => leases.drop_signals(true),
            Fault::LoseLeaseState => leases.lose_state(),
            Fault::ShortenLog => leases.cap_log(1),
            Fault::Heal => self.world.heal(),
        }
    }

    /// Lets everything go, and checks that no call hangs and that every replica caches again.
    async fn finish(mut self) -> u64 {
        self.pauses.clear();
        self.world.heal();
        self.history.events().holding = false;
        self.history.events().held.clear();
        for task in self.reads.into_iter().chain(self.writes) {
            let outcome = timeout(RECOVERY, task).await.expect("a call hangs");
            let panic = outcome.err().and_then(|error| error.try_into_panic().ok());
            if let Some(panic) = panic.filter(|panic| !panic.is::<LoaderPanic>()) {
                std::panic::resume_unwind(panic);
            }
        }
        let hits = self.history.events().hits;

        for caller in &self.callers {
            caller.clone().read(Read::GetMany(KEYS.to_vec()), false).await;
            let recovery = async {
                while !caller.caches().await {
                    sleep(TTL / 4).await;
                }
            };
            timeout(RECOVERY, recovery).await.expect("a replica no longer caches");
        }
        hits
    }
}

impl Caller {
    async fn read(self, read: Read, tagged: bool) {
        let mut start = self.history.events().begin_read();
        // A held write lets its flight be joined at any age, and no guard judges a joined load.
        if self.calm {
            let grace = if read.loads() { GRACE } else { Duration::ZERO };
            start.max_age = Some(TTL + grace);
            start.guarded =
                self.options.has(Switch::ReadGuard) || self.options.has(Switch::BatchReadGuard);
        }
        match self.answer(&read, tagged).await {
            Ok(found) => {
                for key in read.keys() {
                    let answer = found.get(*key).map(String::as_str);
                    if answer.is_some() || read.loads() {
                        self.history.events().judge(&start, key, answer);
                    }
                }
            }
            Err(error) => {
                let is_due = match error.kind() {
                    ErrorKind::Load => self.history.events().a_load_failed,
                    ErrorKind::LoadTimeout => self.options.has(Switch::LoadTimeout),
                    // A loading call never fails because the cache did.
                    ErrorKind::Store => !self.calm && !read.loads(),
                    _ => false,
                };
                assert!(is_due, "{read:?} failed for no reason: {error:?}");
            }
        }
    }

    async fn answer(&self, read: &Read, tagged: bool) -> Result<HashMap<String, String>, Error> {
        let (cache, keys, key) = (&self.cache, read.keys(), read.keys()[0]);
        let load = |keys, optional| self.history.clone().load(keys, tagged, optional);
        let one =
            async |optional| load(vec![key.into()], optional).await.map(|mut it| it.remove(key));
        let required = || async { one(false).await.map(Option::unwrap) };
        let entry = || cache.entry(key).tags(tags(tagged));
        let value = match read {
            Read::Get(_) => cache.get(key).await?,
            Read::GetOrLoad(_) if tagged => Some(entry().get_or_load(required).await?),
            Read::GetOrLoad(_) => Some(cache.get_or_load(key, required).await?),
            Read::Optional(_) => entry().get_or_load_optional(|| one(true)).await?,
            Read::Fetch(_) => Some(entry().fetch(required).await?.value),
            Read::Loading(_) => self.loading.get(key).await?,
            Read::GetMany(_) => return Ok(cache.get_many(keys).await?.found),
            Read::LoadMany(_) => {
                let entries = cache.entries(keys).tags(tags(tagged));
                return entries.get_or_load(|missing| load(missing, true)).await;
            }
            Read::LoadingMany(_) => return self.loading.get_many(keys).await,
        };
        Ok(value.map(|value| (key.to_owned(), value)).into_iter().collect())
    }

    /// The result of a call that only a faulty backend may fail.
    fn unless_faulted<T>(&self, result: Result<T, Error>) -> Option<T> {
        let is_due = |error: &Error| !self.calm && error.kind() == ErrorKind::Store;
        result.inspect_err(|error| assert!(is_due(error), "a call failed: {error:?}")).ok()
    }

    async fn snapshot(self, keys: Vec<Key>, tagged: bool) -> Option<Fill> {
        let versions = self.cache.entries(&keys).tags(tags(tagged)).snapshot_versions().await;
        let mut versions = self.unless_faulted(versions)?;
        let load = |key: Key| {
            let load = self.history.events().begin_load(key, tagged, false);
            (key, load, versions.remove(key).expect("every key has a version"))
        };
        Some(Fill { loads: keys.into_iter().map(load).collect(), caller: self })
    }

    async fn invalidate(self, scope: Scope) {
        let _among_others = self.writers.read().await;
        let invalidation = self.history.events().begin_invalidation(scope.clone());
        if self.unless_faulted(scope.invalidate(&self.cache).await).is_some() {
            self.history.events().acknowledge(invalidation);
        }
    }

    async fn put(self, key: Key) {
        let _alone = self.writers.write().await;
        let invalidation = self.history.events().begin_invalidation(Scope::Keys(vec![key]));
        let load = self.history.events().begin_load(key, false, false);
        if self.unless_faulted(self.cache.put(key, load.to_string()).await).is_some() {
            self.history.events().acknowledge(invalidation);
            self.history.events().deliver(load);
        }
    }

    /// Whether a value that is loaded now is a hit afterwards.
    async fn caches(&self) -> bool {
        self.clone().invalidate(Scope::Keys(vec!["a"])).await;
        let loaded = self.answer(&Read::GetOrLoad("a"), false).await.ok();
        loaded.is_some() && self.answer(&Read::Get("a"), false).await.ok() == loaded
    }
}

impl Scope {
    pub(crate) async fn invalidate(&self, cache: &Cache<String>) -> Result<(), Error> {
        match self {
            Self::Keys(keys) if keys.len() == 1 => cache.invalidate(keys[0]).await,
            Self::Keys(keys) => cache.invalidate_many(keys).await,
            Self::Tag => cache.invalidate_tag(TAG).await,
            Self::All => cache.clear().await,
        }
    }
}

impl Fill {
    async fn store(mut self, as_batch: bool) {
        let Caller { cache, history, .. } = &self.caller;
        self.loads.truncate(if as_batch { KEYS.len() } else { 1 });
        self.loads.iter().for_each(|&(_, load, _)| history.events().deliver(load));
        let called = history.events().tick();

        let writes = self.loads.iter().map(|(key, load, at)| (*key, load.to_string(), at.clone()));
        let mut writes: Vec<_> = writes.collect();
        let outcomes = if as_batch {
            cache.set_if_versions(writes, None).await.map(|outcome| outcome.keys)
        } else {
            let (key, value, version) = writes.remove(0);
            cache.set_if_version(key, value, version).await.map(|it| [(key.into(), it)].into())
        };
        let Some(outcomes) = self.caller.unless_faulted(outcomes) else { return };
        for &(key, load, _) in &self.loads {
            let is_late = history.events().is_stale(load, called);
            assert!(!is_late || outcomes[key] != WriteOutcome::Stored, "a late write was stored");
        }
    }
}
