//! The testkit's suites for a source, on each form of `SqlSource`.

use std::time::Duration;

use cascache_core::source::{Changes, Source};
use cascache_sql::{SqlSource, sqlx::Pool};
use cascache_testkit::SourceHarness;

use super::Site;
use crate::fixture::MINUTE;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Lagging,
    Strict,
    /// Lagging, with writers that call `source.commit`.
    Committing,
}

struct Harness<S: Site> {
    source: SqlSource<S::Db>,
    pool: Pool<S::Db>,
    form: Form,
    _db: S,
}

impl<S: Site> Harness<S> {
    async fn open(form: Form) -> Self {
        let db = S::create().await;
        // One case waits for a pass to run out of time, whereas no commit may.
        let timeout = if form == Form::Committing { MINUTE } else { Duration::from_secs(15) };
        let source = SqlSource::builder(db.pool()).timeout(timeout).open().await.unwrap();
        let source = if form == Form::Strict { source.strict() } else { source };
        Self { source, pool: db.pool(), form, _db: db }
    }
}

impl<S: Site> SourceHarness for Harness<S> {
    fn source(&self) -> &dyn Source {
        &self.source
    }

    async fn write(&self, namespace: &str, changes: &Changes) {
        let (source, mut transaction) = (&self.source, self.pool.begin().await.unwrap());
        if changes.is_everything() {
            source.clear(&mut transaction, namespace).await.unwrap();
        }
        for key in changes.keys() {
            source.invalidate(&mut transaction, namespace, key).await.unwrap();
        }
        for tag in changes.tags() {
            source.invalidate_tag(&mut transaction, namespace, tag).await.unwrap();
        }
        match self.form {
            Form::Committing => source.commit_strict(transaction).await.unwrap(),
            Form::Lagging | Form::Strict => transaction.commit().await.unwrap(),
        }
    }
}

macro_rules! suites {
    ($site:ty) => {
        use cascache_testkit::{commit_suite, passes_suite, source_suite};

        use super::{Form, Harness};

        source_suite!(lagging: Harness::<$site>::open(Form::Lagging).await);
        source_suite!(strict: Harness::<$site>::open(Form::Strict).await);
        passes_suite!(lagging_passes: Harness::<$site>::open(Form::Lagging).await);
        passes_suite!(strict_passes: Harness::<$site>::open(Form::Strict).await);
        commit_suite!(commits: Harness::<$site>::open(Form::Committing).await);
    };
}

#[cfg(feature = "postgres")]
mod postgres {
    suites!(crate::postgres::Schema);
}

#[cfg(feature = "sqlite")]
mod sqlite {
    suites!(crate::sqlite::File);
}
