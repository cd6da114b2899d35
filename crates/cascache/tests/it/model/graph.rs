//! A random graph of keys in two caches, and loaders that follow its edges.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache::{
    BatchLoader, Cache, Error, LoadingCache,
    core::{BoxError, BoxFuture},
};
use fastrand::Rng;
use futures_util::future::try_join_all;
use tokio::{task::yield_now, time::sleep};

/// Loads that go on without time passing would never reach a deadline.
const MAX_LOADS: usize = 20_000;

/// A key is the number of its node.
#[derive(Clone, Debug)]
pub(crate) struct Graph {
    /// The cache of each node.
    pub(crate) caches: Vec<usize>,
    /// The nodes that each one's loader reads.
    inputs: Vec<Vec<usize>>,
}

impl Graph {
    pub(crate) fn acyclic(random: &mut Rng) -> Self {
        let nodes = 0..random.usize(4..=10);
        let caches = nodes.clone().map(|_| random.usize(..2)).collect();
        let inputs = |node| {
            let count = random.usize(..=3);
            random.choose_multiple(0..node, count)
        };
        Self { caches, inputs: nodes.map(inputs).collect() }
    }

    /// A graph in which one to four nodes form a ring.
    pub(crate) fn cyclic(random: &mut Rng) -> Self {
        let (mut graph, len) = (Self::acyclic(random), random.usize(1..=4));
        let ring = random.choose_multiple(graph.nodes(), len);
        for (at, &node) in ring.iter().enumerate() {
            let next = ring[(at + 1) % len];
            if !graph.inputs[node].contains(&next) {
                graph.inputs[node].push(next);
            }
        }
        graph
    }

    pub(crate) fn nodes(&self) -> std::ops::Range<usize> {
        0..self.caches.len()
    }

    /// What the node's loader must give, or `None` if it leads into a cycle.
    pub(crate) fn value(&self, node: usize) -> Option<String> {
        self.value_under(node, &mut HashSet::new())
    }

    fn value_under(&self, node: usize, path: &mut HashSet<usize>) -> Option<String> {
        path.insert(node).then_some(())?;
        let inputs = self.inputs[node].iter().map(|&input| self.value_under(input, path));
        let value = render(node, &inputs.collect::<Option<Vec<_>>>()?);
        path.remove(&node);
        Some(value)
    }
}

fn render(node: usize, inputs: &[String]) -> String {
    format!("{node}({})", inputs.join(" "))
}

type Values = HashMap<String, String>;

/// Reads the graph through its caches. Each read and each loader draws its own way of doing so.
pub(crate) struct Service {
    pub(crate) graph: Graph,
    /// Each cache with a loader of one key, and with a loader of batches.
    caches: [[LoadingCache<String>; 2]; 2],
    random: Mutex<Rng>,
    loads: AtomicUsize,
}

impl Service {
    pub(crate) fn new(graph: Graph, caches: [&Cache<String>; 2], random: Rng) -> Arc<Self> {
        Arc::new_cyclic(|service: &Weak<Self>| {
            let service = service.clone();
            let many = move |keys: Vec<String>| {
                let service = service.upgrade();
                async move { Ok::<_, BoxError>(service.ok_or("it has ended")?.load(keys).await?) }
            };
            let loaders = |cache: &Cache<String>| {
                let batches = cache.with_loader(BatchLoader::new(many.clone()));
                let many = many.clone();
                let one = move |key: String| {
                    let found = many(vec![key]);
                    async { found.await.map(|found| found.into_values().next()) }
                };
                [cache.with_loader(one), batches]
            };
            let (random, loads) = (Mutex::new(random), AtomicUsize::new(0));
            Self { graph, caches: caches.map(loaders), random, loads }
        })
    }

    fn draw(&self, choices: u64) -> u64 {
        self.random.lock().unwrap().u64(..choices)
    }

    /// The value of each node: by batches or singly, and side by side or in turn.
    pub(crate) async fn read(&self, nodes: Vec<usize>) -> Result<Values, Error> {
        let in_cache =
            |cache| nodes.iter().copied().filter(move |&it| self.graph.caches[it] == cache);
        let mut calls: Vec<Vec<usize>> = match self.draw(2) {
            0 => nodes.iter().map(|&node| vec![node]).collect(),
            _ => vec![in_cache(0).collect(), in_cache(1).collect()],
        };
        calls.retain(|nodes| !nodes.is_empty());
        let calls: Vec<_> = calls.into_iter().map(|nodes| self.call(nodes)).collect();
        if self.draw(2) == 0 {
            return Ok(try_join_all(calls).await?.into_iter().flatten().collect());
        }
        let mut found = Values::new();
        for call in calls {
            found.extend(call.await?);
        }
        Ok(found)
    }

    /// One call to one cache.
    fn call(&self, nodes: Vec<usize>) -> BoxFuture<'_, Result<Values, Error>> {
        let loading = &self.caches[self.graph.caches[nodes[0]]][self.draw(2) as usize];
        let keys: Vec<_> = nodes.iter().map(usize::to_string).collect();
        match (self.draw(2) == 0, keys.len() == 1 && self.draw(4) > 0) {
            (true, true) => Box::pin(async move {
                let load = || async {
                    let found = self.load(keys.clone()).await;
                    found.map(|mut found| found.remove(&keys[0]).unwrap())
                };
                let value = loading.cache().get_or_load(&keys[0], load).await?;
                Ok([(keys[0].clone(), value)].into())
            }),
            (true, false) => Box::pin(async move {
                loading.cache().get_many_or_load(&keys, |missing| self.load(missing)).await
            }),
            (false, true) => Box::pin(async move {
                Ok(keys.iter().cloned().zip(loading.get(&keys[0]).await?).collect())
            }),
            (false, false) => Box::pin(async move { loading.get_many(&keys).await }),
        }
    }

    fn load(&self, keys: Vec<String>) -> BoxFuture<'_, Result<Values, Error>> {
        Box::pin(async move {
            assert!(self.loads.fetch_add(1, Relaxed) < MAX_LOADS, "the loads do not end");
            let nodes: Vec<usize> = keys.iter().map(|key| key.parse().unwrap()).collect();
            let mut inputs = Vec::new();
            for &node in &nodes {
                inputs.extend_from_slice(&self.graph.inputs[node]);
            }
            inputs.sort_unstable();
            inputs.dedup();
            self.random.lock().unwrap().shuffle(&mut inputs);

            self.linger().await;
            let found = self.read(inputs).await?;
            self.linger().await;
            let value = |node: usize| {
                let inputs =
                    self.graph.inputs[node].iter().map(|it| found[&it.to_string()].clone());
                render(node, &inputs.collect::<Vec<_>>())
            };
            Ok(keys.into_iter().zip(nodes.into_iter().map(value)).collect())
        })
    }

    async fn linger(&self) {
        match self.draw(5) {
            0 => {}
            1 => yield_now().await,
            millis => sleep(Duration::from_millis(millis)).await,
        }
    }
}
