//! Plays a script against a cache. Each call is a task, so a later step can overtake it.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use cascache_testkit::{Op, Pause, TokioClock, When};
use tokio::{
    task::JoinHandle,
    time::{sleep, timeout},
};

use super::{
    caller::{Caller, Fill, Setting},
    history::{Counts, History, LoaderPanic},
    options::{Options, TTL},
    script::{DERIVED, Ending, Fault, KEYS, Read, Step, cache_of},
};
use crate::world::{LEASE, Topology, World};

/// Long enough for every retry, backoff and takeover.
const RECOVERY: Duration = Duration::from_secs(10);

pub(crate) struct Player {
    /// One for each cache.
    worlds: Vec<World>,
    history: History,
    callers: Vec<Arc<Caller>>,
    reads: Vec<JoinHandle<()>>,
    writes: Vec<JoinHandle<()>>,
    fills: Arc<Mutex<Vec<Fill>>>,
    pauses: Vec<Pause>,
}

fn take<T>(from: &mut Vec<T>, which: usize) -> Option<T> {
    Some(from.remove(which.checked_rem(from.len())?))
}

impl Player {
    /// Plays `script` on a cache of the first topology, and on one of the second, if there is one,
    /// that derives from it. Panics at the first wrong answer.
    pub(crate) async fn play(
        topologies: &[Topology],
        options: Options,
        script: Vec<Step>,
    ) -> Counts {
        let calm = !script.iter().any(|step| matches!(step, Step::Fault { .. }));
        let mut player = Self::new(topologies, options, calm);
        // Leases are granted, and their first epoch stops being quiet.
        for cache in player.worlds.iter().flat_map(|world| &world.caches) {
            cache.get("warm-up").await.unwrap();
        }
        sleep(2 * LEASE).await;
        for step in script {
            player.step(step).await;
            // Paused time moves only once every task has run as far as it can.
            sleep(Duration::from_millis(1)).await;
        }
        player.finish().await
    }

    fn new(topologies: &[Topology], options: Options, calm: bool) -> Self {
        let (history, clock) = (History::default(), TokioClock::new());
        let configure = |builder| {
            let history = history.clone();
            options.apply(builder, move |value| history.events().keeps(value))
        };
        let mut worlds = vec![World::new(topologies[0], 0, clock, configure)];
        if let Some(&topology) = topologies.get(1) {
            worlds.push(worlds[0].derived(topology, 1, clock, configure));
        }
        let setting = Setting { history: history.clone(), options, calm, writers: Arc::default() };
        let caller = |replica| {
            let caches: Vec<_> = worlds.iter().filter_map(|it| it.caches.get(replica)).collect();
            Caller::new(&caches, setting.clone())
        };
        let callers = (0..worlds[0].caches.len()).map(caller).collect();
        let (reads, writes, fills, pauses) = Default::default();
        Self { worlds, history, callers, reads, writes, fills, pauses }
    }

    /// A replica that has `cache`.
    fn caller(&self, replica: usize, cache: usize) -> Arc<Caller> {
        Arc::clone(&self.callers[replica % self.worlds[cache].caches.len()])
    }

    async fn step(&mut self, step: Step) {
        match step {
            Step::Read { replica, read, tagged, hold } => {
                self.history.events().holding = hold;
                let caller = self.caller(replica, cache_of(read.keys()[0]));
                self.reads.push(tokio::spawn(async move { _ = caller.read(&read, tagged).await }));
            }
            Step::Derive(key, recipe) => _ = self.history.events().recipes.insert(key, recipe),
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
                let (caller, fills) = (self.caller(replica, 0), Arc::clone(&self.fills));
                self.writes.push(tokio::spawn(async move {
                    let fill = caller.snapshot(keys, tagged).await;
                    fills.lock().unwrap().extend(fill);
                }));
            }
            Step::Store { snapshot, as_batch } => {
                let fill = take(&mut self.fills.lock().unwrap(), snapshot);
                self.writes.extend(fill.map(|fill| tokio::spawn(fill.store(as_batch))));
            }
            Step::Invalidate { replica, cache, scope } => {
                self.writes
                    .push(tokio::spawn(self.caller(replica, cache).invalidate(cache, scope)));
            }
            Step::Put { replica, key } => {
                self.writes.push(tokio::spawn(self.caller(replica, cache_of(key)).put(key)))
            }
            Step::Toggle(key) => self.history.events().toggle(key),
            Step::Veto(key) => self.history.events().veto(key),
            Step::EvictValue(key) => self.worlds[cache_of(key)].evict_value(key),
            Step::EvictFence(rest) => {
                for world in &self.worlds {
                    world.evict_fence(rest).await;
                }
            }
            Step::Advance { millis } => sleep(Duration::from_millis(millis)).await,
            Step::Fault { replica, cache, fault } => self.inject(replica, cache, fault),
        }
    }

    fn inject(&mut self, replica: usize, cache: usize, fault: Fault) {
        let world = &self.worlds[cache];
        let replica = replica % world.caches.len();
        let (faults, leases) = (&world.faults[replica], &world.leases[replica]);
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
            Fault::Heal => self.worlds.iter().for_each(World::heal),
        }
    }

    /// Lets everything go, and checks that no call hangs and that every replica caches again.
    async fn finish(mut self) -> Counts {
        self.pauses.clear();
        self.worlds.iter().for_each(World::heal);
        self.history.events().holding = false;
        self.history.events().held.clear();
        for task in self.reads.into_iter().chain(self.writes) {
            let outcome = timeout(RECOVERY, task).await.expect("a call hangs");
            let panic = outcome.err().and_then(|error| error.try_into_panic().ok());
            if let Some(panic) = panic.filter(|panic| !panic.is::<LoaderPanic>()) {
                std::panic::resume_unwind(panic);
            }
        }
        let counts = self.history.events().counts;

        for (cache, (world, key)) in self.worlds.iter().zip(["a", "y"]).enumerate() {
            let all = if cache == 0 { &KEYS[..] } else { &DERIVED[cache] };
            for caller in &self.callers[..world.caches.len()] {
                _ = caller.read(&Read::GetMany(all.to_vec()), false).await;
                let recovery = async {
                    while !caller.caches(key).await {
                        sleep(TTL / 4).await;
                    }
                };
                timeout(RECOVERY, recovery).await.expect("a replica no longer caches");
            }
        }
        counts
    }
}
