//! Runs a migration against a watched table, beside a writer and a strict reader.

use std::cell::Cell;

use cascache::Cache;
use cascache_sql::{SqlSource, Watch, sqlx};
use futures_util::{StreamExt, stream};

use super::Site;
use crate::{caches::until, fixture::MINUTE};

/// What a migration leaves.
#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// The cache goes on.
    Hits,
    /// It gives no hit, for this reason, until `install`.
    Waits(&'static str),
    /// It gives no hit, for this reason, and `install` refuses the watch with the same words.
    Ends(&'static str),
}

#[derive(Clone, Copy)]
pub(crate) struct Migration {
    pub(crate) sql: &'static str,
    /// Without and with `only_columns`.
    pub(crate) outcomes: [Outcome; 2],
    /// For each of those, what the manual says to run first because the rule blocks the migration.
    pub(crate) first: [&'static str; 2],
    /// What runs before the watch is installed.
    pub(crate) set_up: &'static str,
    /// The table, and the column with the cached value, afterwards.
    pub(crate) names: [&'static str; 2],
}

const NAMES: [&str; 2] = ["users", "name"];

impl Migration {
    pub(crate) const fn new(sql: &'static str, outcome: Outcome) -> Self {
        Self { sql, outcomes: [outcome; 2], first: [""; 2], set_up: "", names: NAMES }
    }

    pub(crate) const fn after(self, set_up: &'static str) -> Self {
        Self { set_up, ..self }
    }

    /// Only the rule with `only_columns` blocks it.
    pub(crate) const fn narrowed(self, first: &'static str, outcome: Outcome) -> Self {
        Self { first: ["", first], outcomes: [self.outcomes[0], outcome], ..self }
    }
}

/// Runs each migration in one transaction, under both kinds of rule.
pub(crate) async fn run_all<S: Site>(begin: &str, migrations: &[Migration]) {
    let cases = migrations.iter().flat_map(|migration| [(migration, false), (migration, true)]);
    let run_one = async |(migration, is_narrowed): (&Migration, bool)| {
        let db = S::create().await;
        let migrate = async |rule: &str| {
            let Migration { sql, first, .. } = migration;
            let first = first[usize::from(is_narrowed)].replace("<rule>", rule);
            if !first.is_empty() {
                let (mut connection, sql) = (db.run("").await, format!("{begin}; {sql}"));
                let refusal = S::execute(&mut connection, &sql).await.expect_err(&sql);
                assert!(format!("{refusal:?}").contains(rule), "{refusal:?}");
                S::execute(&mut connection, "ROLLBACK").await.unwrap();
            }
            let script = format!("{begin}; {first} {sql}; COMMIT");
            S::execute(&mut db.run("").await, &script).await.expect(&script);
        };
        run(&db, migration, is_narrowed, migrate).await;
    };
    stream::iter(cases).for_each_concurrent(3, run_one).await;
}

/// `migrate` is given the rule's name. If the migration has no SQL, writes may fail meanwhile.
pub(crate) async fn run<S: Site>(
    db: &S,
    migration: &Migration,
    is_narrowed: bool,
    migrate: impl AsyncFnOnce(&str),
) {
    let title = format!("{:?}, with only_columns: {is_narrowed}", migration.sql);
    db.run(&format!("ALTER TABLE users ADD note TEXT; {}", migration.set_up)).await;
    let source =
        SqlSource::builder(db.pool()).timeout(MINUTE).max_wait(MINUTE).open().await.unwrap();
    let watch = Watch::table("users").key("user", "{id}");
    let watch = if is_narrowed { watch.only_columns(["name"]) } else { watch };
    source.install(&watch).await.unwrap();
    let rule = source.rules().await.unwrap().remove(0);
    let service = Service {
        db,
        pool: db.pool(),
        users: Cache::builder("user").source(&source.strict()).in_memory(10).unwrap(),
        names: Cell::new(NAMES),
        is_migrating: Cell::new(false),
        may_fail: migration.sql.is_empty() || migration.names != NAMES,
        rounds: Cell::new(0),
        title: &title,
    };
    let story = async {
        service.hits().await;
        service.is_migrating.set(true);
        service.two_more_rounds().await;
        migrate(rule.name()).await;
        service.names.set(migration.names);
        let checked = source.sync().await;
        service.two_more_rounds().await;
        service.is_migrating.set(false);
        service.two_more_rounds().await;
        let outcome = migration.outcomes[usize::from(is_narrowed)];
        if let Outcome::Waits(cause) | Outcome::Ends(cause) = outcome {
            let error = checked.expect_err(&title).to_string();
            assert!(error.contains(cause), "{title}: {error}");
            assert!(!service.is_hit().await, "{title}");
            let error = source.verify(&watch).await.expect_err(&title).to_string();
            if let Outcome::Ends(_) = outcome {
                assert!(error.contains(cause), "{title}: {error}");
                let error = source.install(&watch).await.expect_err(&title).to_string();
                return assert!(error.contains(cause), "{title}: {error}");
            }
            source.install(&watch).await.expect(&title);
            source.verify(&watch).await.expect(&title);
        } else {
            checked.expect(&title);
        }
        service.hits().await;
        service.two_more_rounds().await;
    };
    tokio::select! {
        () = story => {}
        () = service.write_and_read() => {}
    }
}

/// It finds the user 1 by the org 7 and the user 2 by the org 8, which no migration changes.
struct Service<'a, S: Site> {
    db: &'a S,
    pool: sqlx::Pool<S::Db>,
    users: Cache<String>,
    names: Cell<[&'static str; 2]>,
    /// From before the migration until after the next check of the catalog.
    is_migrating: Cell<bool>,
    /// Whether the migration itself makes the service's statements fail meanwhile.
    may_fail: bool,
    rounds: Cell<u32>,
    title: &'a str,
}

impl<S: Site> Service<'_, S> {
    /// Writes the user 1 while it is being read, and then compares both users with the table.
    async fn write_and_read(&self) {
        let mut writer = self.db.run("").await;
        loop {
            let (was_migrating, [table, column]) = (self.is_migrating.get(), self.names.get());
            let round = self.rounds.get();
            let write = format!("UPDATE {table} SET {column} = 'v{round}' WHERE org = 7");
            let (written, _) = tokio::join!(S::execute(&mut writer, &write), self.read(1));
            if !(self.may_fail && (was_migrating || self.is_migrating.get())) {
                written.expect(self.title);
            }
            for id in [1, 2] {
                let (read, row) = (self.read(id).await, self.row(id).await);
                if !was_migrating && !self.is_migrating.get() {
                    assert_eq!(read.unwrap(), row.unwrap(), "{}", self.title);
                }
            }
            self.rounds.set(round + 1);
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    }

    fn row(&self, id: u8) -> impl Future<Output = sqlx::Result<String>> + Send + use<S> {
        let [table, column] = self.names.get();
        let query = format!("SELECT CAST({column} AS TEXT) FROM {table} WHERE org = {}", id + 6);
        let pool = self.pool.clone();
        async move { Ok(S::try_column(&pool, &query).await?.concat()) }
    }

    async fn read(&self, id: u8) -> Option<String> {
        let row = self.row(id);
        self.users.get_or_load(&id.to_string(), || row).await.ok()
    }

    async fn is_hit(&self) -> bool {
        self.read(2).await;
        self.users.get("2").await.unwrap().is_some()
    }

    async fn hits(&self) {
        until(self.title, async || self.is_hit().await).await;
    }

    async fn two_more_rounds(&self) {
        let goal = self.rounds.get() + 2;
        until(self.title, async || self.rounds.get() >= goal).await;
    }
}
