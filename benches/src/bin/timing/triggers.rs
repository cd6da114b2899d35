//! What a watch costs the writers of its table, on PostgreSQL.

use std::time::Instant;

use anyhow::Result;
use cascache::sql::{SqlSource, Watch};
use cascache_benches::{
    callers::tasks,
    measure::{Plan, Side, confirm},
    table::{Goal, Table, Target},
    units::several,
};
use cascache_servers::Postgres;
use sqlx::{AssertSqlSafe, PgPool, postgres::PgPoolOptions};
use tokio::runtime::Runtime;

const ROWS: u64 = 100_000;

/// Three tables that are alike: `plain`, `watched` by key, and `narrowed` with `only_columns`.
pub(crate) fn run(plan: &Plan) -> Result<Table> {
    let (runtime, postgres) = (Runtime::new()?, Postgres::start());
    // A checkpoint in the middle of a turn would be charged to one side.
    postgres.set("max_wal_size", "1GB");
    for table in ["plain", "watched", "narrowed"] {
        postgres.query(&format!(
            "CREATE TABLE {table} (id BIGINT PRIMARY KEY, name TEXT, views BIGINT) \
             WITH (autovacuum_enabled = off); \
             INSERT INTO {table} SELECT id, 'name ' || id, 0 FROM generate_series(1, {ROWS}) AS id"
        ));
    }
    postgres.set("fsync", "on");
    let pool =
        runtime.block_on(PgPoolOptions::new().max_connections(8).connect(&postgres.url()))?;
    let pool: &PgPool = Box::leak(Box::new(pool));
    runtime.block_on(async {
        let source = SqlSource::open(pool.clone()).await?;
        source.install(&Watch::table("watched").key("watched", "{id}")).await?;
        let narrowed = Watch::table("narrowed").key("narrowed", "{id}").only_columns(["name"]);
        source.install(&narrowed).await
    })?;
    let logged = |name: &str| {
        let count = format!("SELECT count(*) FROM cascache_log WHERE namespace = '{name}'");
        postgres.query(&count).parse::<u64>()
    };

    let (mut table, mut updates) = (Table::of_comparisons(), 0);
    for writers in [1, 8] {
        let one_row = |kind: &str, update: &'static str| {
            let name = format!("one-row update, {kind}, {}", several(writers, "writer"));
            tasks(name, &runtime, writers, move |number| async move {
                let id = 1 + (number % (100 * writers)) as i64;
                confirm(
                    "rows",
                    sqlx::query(update).bind(id).execute(pool).await?.rows_affected(),
                    1,
                )
            })
        };
        let [ours, plain] = plan.interleave([
            one_row("watched", "UPDATE watched SET views = views + 1 WHERE id = $1"),
            one_row("unwatched", "UPDATE plain SET views = views + 1 WHERE id = $1"),
        ])?;
        updates += ours.calls;
        table.compare(&ours, &plain, Goal::Rate(Target::AtLeast(0.8)));
    }
    confirm("rows of the log", logged("watched")?, updates)?;

    // Each update starts from a table with no dead rows, which is not timed.
    let all_rows = |kind: &str, name: &'static str| {
        let runtime = &runtime;
        let run =
            move |sql: String| runtime.block_on(sqlx::raw_sql(AssertSqlSafe(sql)).execute(pool));
        Side::new(format!("100,000-row update, {kind}"), 1, move |steps| {
            let step = |_| {
                run(format!("VACUUM FULL {name}"))?;
                let started = Instant::now();
                let updated = run(format!("UPDATE {name} SET views = views + 1"))?;
                confirm("rows", updated.rows_affected(), ROWS).map(|()| started.elapsed())
            };
            steps.map(step).sum()
        })
    };
    let sides = [all_rows("column not counted", "narrowed"), all_rows("unwatched", "plain")];
    let [ours, plain] = plan.interleave(sides)?;
    confirm("rows of the log", logged("narrowed")?, 0)?;
    table.compare(&ours, &plain, Goal::Time(Target::AtMost(1.3)));
    Ok(table)
}
