//! Two replicas under seeded random requests, with writes over HTTP and from psql. Each answer is
//! compared with the uncached query.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use cascache_servers::Postgres;
use fastrand::Rng;
use serde_json::{Value, json};
use sqlx::PgPool;
use tokio::runtime::Runtime;

use crate::{queries, replica::Replica};

const ARTICLES: u32 = 100;
const USERS: u32 = 25;

struct Blog {
    replicas: [Replica; 2],
    pool: PgPool,
    runtime: Runtime,
    database: Postgres,
}

enum Read {
    Article(String),
    Page(i64, u32),
    Cloud,
}

/// A rank from 1 to `last`, with a chance that is inversely proportional to it.
fn zipf(rng: &mut Rng, last: u32) -> u32 {
    let weight = |rank: u32| 1.0 / f64::from(rank);
    let mut left = rng.f64() * (1..=last).map(weight).sum::<f64>();
    let is_reached = |rank: &u32| {
        left -= weight(*rank);
        left < 0.0
    };
    (1..=last).find(is_reached).unwrap_or(last)
}

impl Read {
    fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..20) {
            0 => Self::Cloud,
            1..4 => Self::Page(zipf(rng, USERS).into(), rng.u32(..2)),
            _ => Self::Article(format!("a{}", zipf(rng, ARTICLES))),
        }
    }

    fn path(&self) -> String {
        match self {
            Self::Article(slug) => format!("/articles/{slug}"),
            Self::Page(author, page) => format!("/users/{author}/articles?page={page}"),
            Self::Cloud => "/tags".to_owned(),
        }
    }

    async fn uncached(&self, pool: &PgPool) -> sqlx::Result<(u16, Value)> {
        let value = match self {
            Self::Article(slug) => json!(queries::article(pool, slug).await?),
            Self::Page(author, page) => json!(queries::page(pool, *author, *page).await?),
            Self::Cloud => json!(queries::cloud(pool).await?),
        };
        Ok((if value.is_null() { 404 } else { 200 }, value))
    }
}

impl Blog {
    fn start() -> Self {
        let (database, runtime) = (Postgres::start(), Runtime::new().unwrap());
        let replicas = [(); 2].map(|()| Replica::start(&database));
        database.query(&format!(
            "INSERT INTO users SELECT id, 'user ' || id FROM generate_series(1, {USERS}) id;
             INSERT INTO articles (slug, author_id, title, body, tags)
             SELECT 'a' || n, n % {USERS} + 1, '', '', '{{t0}}' FROM generate_series(1, {ARTICLES}) n"
        ));
        let pool = runtime.block_on(PgPool::connect(&database.url())).unwrap();
        Self { replicas, pool, runtime, database }
    }

    /// Makes `requests` requests, of which one in `write_every` is a write.
    fn drive(&self, seed: u64, requests: u32, write_every: u32) {
        let rng = &mut Rng::with_seed(seed);
        for step in 0..requests {
            let replica = &self.replicas[rng.usize(..2)];
            if step % write_every == 0 {
                self.write(replica, rng, step);
            } else {
                let read = Read::draw(rng);
                let expected = self.runtime.block_on(read.uncached(&self.pool)).unwrap();
                assert_eq!(replica.get(&read.path()), expected, "{} at step {step}", read.path());
            }
        }
    }

    fn write(&self, replica: &Replica, rng: &mut Rng, step: u32) {
        let (slug, user) = (format!("a{}", zipf(rng, ARTICLES)), zipf(rng, USERS));
        let (text, tag) = (format!("text {step}"), format!("t{}", rng.u8(..5)));
        let http = |line: String, body: Value| {
            assert!(matches!(replica.send(&line, &body).0, 204 | 404), "{line}");
        };
        let psql = |sql: String| drop(self.database.query(&sql));
        let article =
            |change: String| psql(format!("UPDATE articles SET {change} WHERE slug = '{slug}'"));
        let draft = json!({ "author_id": rng.u32(1..=USERS), "title": text, "tags": [tag] });
        match rng.u8(..16) {
            0..4 => http(format!("PUT /articles/{slug}/favourites/{user}"), Value::Null),
            4 => http(format!("DELETE /articles/{slug}/favourites/{user}"), Value::Null),
            5..8 => http(format!("PUT /articles/{slug}"), draft),
            8 => http(format!("DELETE /articles/{slug}"), Value::Null),
            9 => http(format!("PUT /users/{user}"), json!({ "name": text })),
            10 => psql(format!("UPDATE users SET name = '{text}' WHERE id = {user}")),
            11 => psql("UPDATE users SET last_seen_at = now()".to_owned()),
            12 => psql(format!("DELETE FROM favourites WHERE user_id = {user}")),
            13 => article(format!("title = '{text}'")),
            14 => article(format!("body = '{text}'")),
            _ => article(format!("tags = tags || '{{{tag}}}'")),
        }
    }

    fn count(&self, cache: &str, counter: &str) -> u64 {
        self.replicas.iter().map(|replica| replica.count(cache, counter)).sum()
    }

    fn assert_audits_passed(&self) {
        for cache in ["articles", "pages", "cloud"] {
            let began = Instant::now();
            while self.count(cache, "pending_audits") > 0 {
                assert!(began.elapsed() < Duration::from_secs(120), "an audit got no verdict");
                thread::sleep(Duration::from_millis(50));
            }
            assert!(self.count(cache, "audits") > 0, "no hit of {cache} was audited");
            assert_eq!(self.count(cache, "audit_failures"), 0, "{cache}");
        }
    }
}

#[test]
fn with_one_write_in_twenty_no_answer_differs_and_most_articles_are_hits() {
    let blog = Blog::start();
    blog.drive(21, 6_000, 20);
    let [hits, misses] = ["hits", "misses"].map(|counter| blog.count("articles", counter));
    println!("{hits} of {} article reads were hits", hits + misses);
    assert!(hits * 10 >= (hits + misses) * 8, "{hits} hits and {misses} misses");
    blog.assert_audits_passed();
    for replica in &blog.replicas {
        assert!(!replica.process.log().contains(r#"event="warning""#), "{}", replica.process.log());
    }
}

/// Ends the other readers even if a comparison fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn no_answer_differs_while_other_readers_race_the_writes() {
    let (blog, is_over) = (Blog::start(), &AtomicBool::new(false));
    thread::scope(|scope| {
        for (seed, replica) in (0..).zip(&blog.replicas) {
            scope.spawn(move || {
                let rng = &mut Rng::with_seed(seed);
                for _ in (0..10_000).take_while(|_| !is_over.load(Relaxed)) {
                    assert!(matches!(replica.get(&Read::draw(rng).path()).0, 200 | 404));
                }
            });
        }
        let _stop = Stop(is_over);
        blog.drive(22, 600, 5);
    });
    blog.assert_audits_passed();
}
