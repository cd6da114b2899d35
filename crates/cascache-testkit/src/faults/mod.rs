//! Delays, pauses, failures and evictions for any backend.

mod faulty;
mod pause;

use std::{collections::HashMap, sync::Arc, time::Duration};

use cascache_core::{Error, ErrorKind};
use parking_lot::Mutex;

use self::pause::Gate;
pub use self::{faulty::Faulty, pause::Pause};

/// A kind of call to a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Op {
    /// Every kind.
    Any,
    /// A provider's `get` or `get_many`.
    Get,
    /// A provider's `set` or `set_many`.
    Set,
    /// A provider's `delete` or `delete_many`, or a version store's `delete`.
    Delete,
    /// A version store's or a store's `read`.
    Read,
    /// A version store's or a store's `reserve`.
    Reserve,
    /// A version store's `extend`, or a store's `extend_fences`.
    Extend,
    /// A store's `fences`.
    Fences,
    /// A store's `write`.
    Write,
    /// A store's `discard`.
    Discard,
    /// A store's `invalidate`.
    Invalidate,
    /// A store's `clear`.
    Clear,
    /// The `renew` or `renew_silently` of leases.
    Renew,
    /// The `append` of leases.
    Append,
    /// The `roster` of leases.
    Roster,
    /// The `resign` of leases.
    Resign,
    /// The `acknowledge` of leases.
    Acknowledge,
}

impl Op {
    fn covers(self, call: Self) -> bool {
        self == Self::Any || self == call
    }
}

/// Which half of a round trip a fault strikes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum When {
    /// The request: the call has not taken effect.
    Before,
    /// The reply: the call has taken effect, but its caller does not know.
    After,
}

/// Steers the backends that it has [wrapped](Self::wrap). Clones steer the same ones.
///
/// Random choices come from the seed, so a test on one thread repeats exactly.
///
/// ```
/// # use {cascache_core::Provider, cascache_testkit::{Faults, MemoryProvider, Op, When}};
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let faults = Faults::new(7);
/// let provider = faults.wrap(MemoryProvider::new());
///
/// faults.fail_next(Op::Get, When::Before);
/// assert!(provider.get("a").await.is_err());
///
/// let mut pause = faults.pause(Op::Get, When::After);
/// let read = tokio::spawn(async move { provider.get("a").await });
/// pause.reached().await; // The read has its answer. Whatever happens now races it.
/// pause.release();
/// assert!(read.await.unwrap().is_ok());
/// assert_eq!(faults.calls(Op::Get), 2);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Faults(Arc<Mutex<Plan>>);

#[derive(Debug)]
struct Plan {
    random: fastrand::Rng,
    calls: HashMap<Op, u64>,
    injected: u64,
    delays: HashMap<Op, Duration>,
    failures: HashMap<(Op, When), f64>,
    next_failures: Vec<(Op, When)>,
    gates: Vec<((Op, When), Gate)>,
    eviction: f64,
}

/// What befalls one half of one call.
struct Fate {
    delay: Duration,
    gate: Option<Gate>,
}

impl Faults {
    /// A handle that does no harm until it is told to.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Plan {
            random: fastrand::Rng::with_seed(seed),
            calls: HashMap::new(),
            injected: 0,
            delays: HashMap::new(),
            failures: HashMap::new(),
            next_failures: Vec::new(),
            gates: Vec::new(),
            eviction: 0.0,
        })))
    }

    /// Puts a provider, version store, store or leases under this handle.
    ///
    /// A store's own leases are left alone; wrap them first to fault them too.
    pub fn wrap<B>(&self, backend: B) -> Faulty<B> {
        Faulty::new(backend, self.clone())
    }

    /// Delays the request and the reply of each `op` by a random time of up to `max`.
    pub fn delay(&self, op: Op, max: Duration) -> &Self {
        self.0.lock().delays.insert(op, max);
        self
    }

    /// Fails each `op` with an [`ErrorKind::Store`] error, at a `chance` from 0 to 1.
    ///
    /// The setting for one kind of call overrides the one for [`Op::Any`].
    pub fn fail(&self, op: Op, when: When, chance: f64) -> &Self {
        self.0.lock().failures.insert((op, when), chance);
        self
    }

    /// Fails the next `op`. Call it again to fail one more.
    pub fn fail_next(&self, op: Op, when: When) -> &Self {
        self.0.lock().next_failures.push((op, when));
        self
    }

    /// Evicts each key just before it is read or reserved, at a `chance` from 0 to 1.
    ///
    /// A provider loses the value, a version store the fence, and a store both.
    pub fn evict(&self, chance: f64) -> &Self {
        self.0.lock().eviction = chance;
        self
    }

    /// Holds the next `op` until the [`Pause`] is released or dropped. Later ones pass.
    pub fn pause(&self, op: Op, when: When) -> Pause {
        let (pause, gate) = Pause::new();
        self.0.lock().gates.push(((op, when), gate));
        pause
    }

    /// Ends all delays, failures and evictions. Pauses and counts stay.
    pub fn heal(&self) {
        let mut plan = self.0.lock();
        plan.delays.clear();
        plan.failures.clear();
        plan.next_failures.clear();
        plan.eviction = 0.0;
    }

    /// How many calls of this kind have begun. A call with many keys counts once.
    pub fn calls(&self, op: Op) -> u64 {
        let plan = self.0.lock();
        plan.calls.iter().filter(|(call, _)| op.covers(**call)).map(|(_, count)| count).sum()
    }

    /// Sets every count of calls back to zero.
    pub fn reset_calls(&self) {
        self.0.lock().calls.clear();
    }

    /// How many failures and evictions it has caused.
    pub fn injected(&self) -> u64 {
        self.0.lock().injected
    }

    /// Runs one call to a backend through the plan.
    async fn run<T>(
        &self,
        op: Op,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        *self.0.lock().calls.entry(op).or_default() += 1;
        self.cross(op, When::Before).await?;
        let reply = call.await;
        self.cross(op, When::After).await?;
        reply
    }

    async fn cross(&self, op: Op, when: When) -> Result<(), Error> {
        let Fate { delay, gate } = self.0.lock().fate(op, when);
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        if let Some(gate) = gate {
            gate.pass().await;
        }
        // Decided last, so that a test can fail the very call that it has paused.
        if self.0.lock().fails(op, when) {
            return Err(Error::new(ErrorKind::Store, format!("injected fault: {op:?}, {when:?}")));
        }
        Ok(())
    }

    /// The keys to evict now.
    fn victims<K: Clone>(&self, keys: &[K]) -> Vec<K> {
        let mut plan = self.0.lock();
        let chance = plan.eviction;
        keys.iter().filter(|_| plan.strikes(chance)).cloned().collect()
    }
}

impl Plan {
    fn fate(&mut self, op: Op, when: When) -> Fate {
        let max = self.delays.get(&op).or(self.delays.get(&Op::Any)).copied();
        let nanos = max.map(|max| u64::try_from(max.as_nanos()).unwrap_or(u64::MAX));
        let delay = Duration::from_nanos(nanos.map_or(0, |nanos| self.random.u64(..=nanos)));

        self.gates.retain(|(_, gate)| !gate.is_abandoned());
        let waiting = self.gates.iter().position(|((on, at), _)| on.covers(op) && *at == when);
        Fate { delay, gate: waiting.map(|index| self.gates.remove(index).1) }
    }

    fn fails(&mut self, op: Op, when: When) -> bool {
        let due = self.next_failures.iter().position(|(on, at)| on.covers(op) && *at == when);
        if let Some(index) = due {
            self.next_failures.remove(index);
            return self.strikes(1.0);
        }
        let chance = self.failures.get(&(op, when)).or(self.failures.get(&(Op::Any, when)));
        self.strikes(chance.copied().unwrap_or(0.0))
    }

    fn strikes(&mut self, chance: f64) -> bool {
        let struck = chance > 0.0 && self.random.f64() < chance;
        self.injected += u64::from(struck);
        struck
    }
}
