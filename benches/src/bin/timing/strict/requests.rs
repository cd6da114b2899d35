//! Requests a second through a strict cache in memory, against the other ways to be current.

use anyhow::{Result, ensure};
use cascache::sql::{PgSource, Watch};
use cascache_benches::{
    callers::tasks,
    leak,
    measure::{Plan, Side},
    plain::RedisRs,
    product::{Catalogue, expect},
    table::{Goal, Table, Target},
    units::{percent, rate, several, time},
};
use sqlx::PgPool;

use super::{
    Rows,
    shop::{BY_KEY, JOIN, Reader, Shop},
    writer::{UPDATE, beside_writes},
};

const CONNECTIONS: u32 = 16;
const SHELVES: usize = 200;
/// Also invalidates the product in the one of the 200 caches that holds it.
const UPDATE_SHELF: &str = "UPDATE products SET version = version + 1 WHERE id = $1 \
     RETURNING cascache_invalidate('shelf ' || id % 200, 'key', id::text)";

#[derive(Clone, Copy, PartialEq)]
enum Against {
    /// The primary-key query, with no cache.
    Query,
    /// The join, with no cache. The strict cache holds its result.
    Join,
    /// One `GET` after another.
    Redis,
    /// One strict cache, while ours spreads the same products over many.
    OneCache,
}

/// The reads in a request, the callers, the baseline, and the least multiple of its rate.
const CASES: [(usize, usize, Against, Target); 11] = [
    (1, 1, Against::Query, Target::AtLeast(1.0)),
    (1, 64, Against::Query, Target::AtLeast(10.0)),
    (1, 1, Against::Redis, Target::None),
    (1, 64, Against::Redis, Target::AtLeast(0.55)),
    (1, 512, Against::Redis, Target::AtLeast(2.0)),
    (5, 1, Against::Redis, Target::AtLeast(1.3)),
    (5, 64, Against::Redis, Target::AtLeast(3.0)),
    (1, 1, Against::Join, Target::None),
    (1, 64, Against::Join, Target::None),
    (1, 64, Against::OneCache, Target::AtLeast(0.9)),
    (5, 64, Against::OneCache, Target::AtLeast(0.9)),
];

/// The comparisons, and then what the strict side of each did.
pub(super) fn run(plan: &Plan, rows: &Rows, shop: &Shop) -> Result<Vec<Table>> {
    let mut rates = Table::of_comparisons();
    let mut details = Table::new(&["work", "beside", "writes", "hits", "mean wait for a pass"]);
    let pool = shop.runtime().block_on(shop.pool(CONNECTIONS))?;
    let mut measured = false;
    for (reads, callers, against, target) in CASES {
        let case = Case { shop, pool: &pool, reads, callers, against };
        let (work, baseline) = case.names();
        if !rows.include(&[&work, &baseline]) {
            continue;
        }
        let reader = case.strict_reader(against == Against::OneCache)?;
        let sides = [case.side(&work, reader), case.baseline(&baseline)?];
        let update = if against == Against::OneCache { UPDATE_SHELF } else { UPDATE };
        let before = counters(reader);
        let ([ours, theirs], writes) =
            beside_writes(&shop.postgres.url(), update, 0..Catalogue::HOT, || {
                plan.interleave(sides)
            })?;
        let after = counters(reader);
        let [hits, waits, waited, failed] = [0, 1, 2, 3].map(|at| (after[at] - before[at]) as f64);
        ensure!(failed == 0.0, "the case is void: {failed} reads gave up on their pass");
        ensure!(waits >= ours.calls as f64, "the case is void: a request waited for no pass");
        rates.compare(&ours, &theirs, Goal::Rate(target));
        let hits = percent(hits / ours.calls as f64 / reads as f64);
        details.row(&[&work, &baseline, &rate(writes), &hits, &time(waited / waits)]);
        measured = true;
    }
    // The pool's connections count against the server's limit, which the largest fleet needs.
    shop.runtime().block_on(pool.close());
    Ok(if measured { vec![rates, details] } else { Vec::new() })
}

/// Hits, waits for a pass, the nanoseconds that those took, and those that failed.
fn counters(reader: &Reader) -> [u64; 4] {
    [
        reader.sum(|it| it.hits),
        reader.sum(|it| it.pass_waits),
        reader.sum(|it| it.pass_wait_time.as_nanos() as u64),
        reader.sum(|it| it.failed_pass_waits),
    ]
}

struct Case<'a> {
    shop: &'a Shop,
    pool: &'a PgPool,
    reads: usize,
    callers: usize,
    against: Against,
}

impl<'a> Case<'a> {
    /// What the tables call our side and the baseline.
    fn names(&self) -> (String, String) {
        let (work, gets) = match self.reads {
            1 => ("strict read".to_owned(), "redis-rs `GET`".to_owned()),
            reads => {
                (format!("{reads} reads under `as_of_now`"), format!("{reads} redis-rs `GET`s"))
            }
        };
        let (kind, baseline) = match self.against {
            Against::Query => (String::new(), "primary-key query".to_owned()),
            Against::Join => (" of a join".to_owned(), "three-table join".to_owned()),
            Against::Redis => (String::new(), gets),
            Against::OneCache => (format!(", {SHELVES} caches"), "one cache".to_owned()),
        };
        (format!("{work}{kind}, {}", several(self.callers, "caller")), baseline)
    }

    fn uncached(&self) -> Reader {
        let sql = if self.against == Against::Join { JOIN } else { BY_KEY };
        let catalogue = self.shop.bench.catalogue;
        Reader { pool: self.pool.clone(), sql, caches: Vec::new(), catalogue }
    }

    /// One full cache or many, on a source of their own. It is idle once its case is over.
    fn strict_reader(&self, many: bool) -> Result<&'static Reader> {
        let mut namespaces = vec!["product".to_owned()];
        if many {
            namespaces = (0..SHELVES).map(|shelf| format!("shelf {shelf}")).collect();
            // Twenty rules to a call, so that each ends well within its deadline.
            for some in namespaces.chunks(20) {
                let rule = |watch: Watch, namespace| watch.key(namespace, "{id}");
                self.shop.install(&some.iter().fold(Watch::table("shelves"), rule))?;
            }
        }
        let mut reader = self.uncached();
        self.shop.runtime().block_on(async {
            let source = PgSource::open(self.pool.clone()).await?.strict();
            namespaces.iter().try_for_each(|namespace| reader.add_cache(namespace, &source))?;
            reader.warm_up(Catalogue::HOT).await
        })?;
        Ok(leak(reader))
    }

    fn side(&self, name: &str, reader: &'static Reader) -> Side<'a> {
        let reads = self.reads;
        tasks(name, self.shop.runtime(), self.callers, move |number| async move {
            if reads == 1 {
                return reader.read(number).await;
            }
            cascache::as_of_now(request(number, reads, |number| reader.read(number))).await
        })
    }

    fn baseline(&self, name: &str) -> Result<Side<'a>> {
        let (runtime, bench, reads) = (self.shop.runtime(), &self.shop.bench, self.reads);
        Ok(match self.against {
            Against::Query | Against::Join => self.side(name, leak(self.uncached())),
            Against::OneCache => self.side(name, self.strict_reader(false)?),
            Against::Redis => {
                let redis =
                    leak(runtime.block_on(RedisRs::connect(&bench.redis.url(), "product"))?);
                let catalogue = bench.catalogue;
                let get = move |number| async move {
                    let (id, key) = catalogue.pick(number);
                    expect(redis.get(key).await?.as_ref(), id)
                };
                tasks(name, runtime, self.callers, move |number| request(number, reads, get))
            }
        })
    }
}

/// Makes a request's reads one after another.
async fn request<Fut>(number: usize, reads: usize, read: impl Fn(usize) -> Fut) -> Result<()>
where
    Fut: Future<Output = Result<()>>,
{
    for step in 0..reads {
        read(number * reads + step).await?;
    }
    Ok(())
}
