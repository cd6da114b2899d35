//! The CPU that PostgreSQL spends on keeping a fleet of replicas current.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use cascache::sql::PgSource;
use cascache_benches::{
    measure::Plan,
    product::Catalogue,
    table::Table,
    units::{count, digits, rate, several, time},
};
use tokio::{
    task::JoinSet,
    time::{MissedTickBehavior, interval},
};

use super::{
    Rows,
    shop::{BY_KEY, Reader, Shop},
    writer::{UPDATE, beside_writes},
};

const FLEETS: [usize; 3] = [1, 10, 50];
/// The pause between the reads of a replica that is not flat out.
const PACE: Duration = Duration::from_millis(5);
/// The callers of a replica that is flat out.
const CALLERS: usize = 16;
/// The products that replicas read. Writes go to others, so that no load is counted.
const PRODUCTS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
enum Way {
    NoCache,
    Lagging,
    Strict,
    FlatOut,
}

const WAYS: [(Way, &str); 4] = [
    (Way::NoCache, "no cache, 200 reads/s each"),
    (Way::Lagging, "lagging source, 200 reads/s each"),
    (Way::Strict, "strict, 200 reads/s each"),
    (Way::FlatOut, "strict, flat out"),
];

/// What happened in each second.
struct Usage {
    /// PostgreSQL's seconds of CPU.
    cpu: f64,
    reads: f64,
    passes: f64,
}

pub(super) fn run(plan: &Plan, rows: &Rows, shop: &Shop) -> Result<Option<Table>> {
    let name = |replicas, way| format!("fleet of {}, {way}", several(replicas, "replica"));
    let all = FLEETS.iter().flat_map(|&size| WAYS.map(|(way, it)| (size, way, name(size, it))));
    let cases: Vec<_> = all.filter(|(.., name)| rows.include(&[name])).collect();
    if cases.is_empty() {
        return Ok(None);
    }
    let window = Duration::from_secs(if plan.quick { 1 } else { 12 });
    let mut table = Table::new(&[
        "work",
        "reads",
        "passes",
        "PostgreSQL's CPU",
        "beyond the writes, for a pass",
        "replicas that fill a core",
    ]);
    let share = |cpu: f64| format!("{}% of a core", digits(100.0 * cpu));
    let alone = measure(shop, 0, Way::NoCache, window)?.cpu;
    table.row(&[&"the writes alone", &"", &"", &share(alone), &"", &""]);
    for (replicas, way, name) in cases {
        let Usage { cpu, reads, passes } = measure(shop, replicas, way, window)?;
        let (extra, is_strict) = (cpu - alone, matches!(way, Way::Strict | Way::FlatOut));
        // Other replicas slow each other down here, as they would not on machines of their own.
        let keeps_pace = way != Way::FlatOut && reads * PACE.as_secs_f64() >= 0.9 * replicas as f64;
        let shown = |known: bool, cell: String| if known { cell } else { String::new() };
        table.row(&[
            &name,
            &rate(reads),
            &shown(is_strict, rate(passes)),
            &share(cpu),
            &shown(is_strict && extra > 0.0, time(1e9 * extra / passes)),
            &shown(keeps_pace && extra > 0.0, count((replicas as f64 / extra) as usize)),
        ]);
    }
    Ok(Some(table))
}

fn measure(shop: &Shop, replicas: usize, way: Way, window: Duration) -> Result<Usage> {
    let (runtime, reads) = (shop.runtime(), Arc::new(AtomicU64::new(0)));
    let start = |_| runtime.block_on(replica(shop, way)).map(Arc::new);
    let fleet = (0..replicas).map(start).collect::<Result<Vec<_>>>()?;
    let mut tasks = JoinSet::new();
    for (index, replica) in fleet.iter().enumerate() {
        let offset = PACE * index as u32 / replicas as u32;
        for _ in 0..if way == Way::FlatOut { CALLERS } else { 1 } {
            let pace = (way != Way::FlatOut).then_some(offset);
            let reading = keep_reading(Arc::clone(replica), pace, Arc::clone(&reads));
            tasks.spawn_on(reading, runtime.handle());
        }
    }

    let sum = |counter| fleet.iter().map(|replica| replica.sum(counter)).sum::<u64>() as f64;
    let totals = || {
        let cpu = shop.postgres.cpu_time().as_secs_f64();
        [cpu, reads.load(Relaxed) as f64, sum(|it| it.passes), sum(|it| it.misses)]
    };
    let unread = Catalogue::HOT..2 * Catalogue::HOT;
    let ([cpu, reads, passes, misses], _) =
        beside_writes(&shop.postgres.url(), UPDATE, unread, || {
            sleep(window / 8);
            let (started, before) = (Instant::now(), totals());
            sleep(window);
            let (seconds, after) = (started.elapsed().as_secs_f64(), totals());
            Ok([0, 1, 2, 3].map(|at| (after[at] - before[at]) / seconds))
        })?;
    if let Some(ended) = tasks.try_join_next() {
        bail!("a replica stopped reading: {ended:?}");
    }
    ensure!(misses <= reads / 100.0, "the case is void: {} missed", rate(misses));

    runtime.block_on(async {
        tasks.shutdown().await;
        for replica in fleet {
            replica.pool.close().await;
        }
    });
    Ok(Usage { cpu, reads, passes })
}

/// A replica has a pool, a source and a full cache of its own, as a process would.
async fn replica(shop: &Shop, way: Way) -> Result<Reader> {
    let (pool, catalogue) = (shop.pool(2).await?, shop.bench.catalogue);
    let mut reader = Reader { pool: pool.clone(), sql: BY_KEY, caches: Vec::new(), catalogue };
    if way != Way::NoCache {
        let source = PgSource::open(pool).await?;
        let source = if way == Way::Lagging { source } else { source.strict() };
        reader.add_cache("product", &source)?;
        source.sync().await?;
    }
    reader.warm_up(PRODUCTS).await?;
    Ok(reader)
}

/// With an `offset`, it reads once for each [`PACE`] from then on. Without one it never pauses.
async fn keep_reading(
    replica: Arc<Reader>,
    offset: Option<Duration>,
    reads: Arc<AtomicU64>,
) -> Result<()> {
    tokio::time::sleep(offset.unwrap_or_default()).await;
    let mut ticks = interval(PACE);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        if offset.is_some() {
            ticks.tick().await;
        }
        replica.read(reads.fetch_add(1, Relaxed) as usize % PRODUCTS).await?;
    }
}
