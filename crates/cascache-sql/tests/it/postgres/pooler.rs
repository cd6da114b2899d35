//! PgBouncer in transaction mode.

use cascache_servers::PgBouncer;
use cascache_sql::{
    SqlBackend,
    sqlx::{self, postgres::PgConnectOptions},
};
use cascache_testkit::Checker;

use super::{Schema, pool, replica};
use crate::fixture::{Fixture, MINUTE};

async fn start() -> (PgBouncer, Schema) {
    let db = Schema::new().await;
    // The default search path starts with the schema that is named after the role.
    let role = &db.name;
    db.run(&format!("CREATE ROLE {role} LOGIN; GRANT ALL ON SCHEMA {role} TO {role}")).await;
    (PgBouncer::start_as(&db.server, role), db)
}

cascache_testkit::atomic_delete_suite!({
    let (pooler, db) = start().await;
    let backend = SqlBackend::builder(pool(pooler.url().parse().unwrap())).timeout(MINUTE);
    (backend.open().await.unwrap().provider(), (pooler, db))
});

/// Runs the checker on two replicas, beside an application that has statements of its own.
async fn check(statement_cache: usize) {
    let (pooler, _db) = start().await;
    let options: PgConnectOptions = pooler.url().parse().unwrap();
    let pools = [(); 2].map(|()| pool(options.clone().statement_cache_capacity(statement_cache)));
    let replicas = [replica(pools[0].clone()).await, replica(pools[1].clone()).await];

    let application = async {
        for number in 0..50_i64 {
            let mut transaction = pools[0].begin().await.unwrap();
            let echo = sqlx::query_scalar::<_, i64>("SELECT $1").bind(number).persistent(false);
            assert_eq!(echo.fetch_one(&mut *transaction).await.unwrap(), number);
            transaction.commit().await.unwrap();
        }
    };
    let (report, ()) = tokio::join!(Checker::new(3).reads(1000).run_caches(&replicas), application);
    println!("{report}");
    report.assert_clean();
    assert_eq!(report.first_error, None);
    assert_eq!(replicas.map(|replica| replica.stats().store_errors), [0, 0]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_stale_with_the_statement_cache_on() {
    check(100).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_stale_with_the_statement_cache_off() {
    check(0).await;
}
