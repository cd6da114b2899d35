//! Naming and creating the tables. Their layout is frozen: every release shares them.

use cascache_core::{Error, ErrorKind};

use super::{StoreDialect, table::Table, tables::Tables};
use crate::driver::{Effect, Statement, Unusable};

/// Creates the tables unless they are there, in which case it needs no right to create any.
pub(crate) async fn set_up<DB: StoreDialect>(tables: &mut Tables<DB>) -> Result<(), Error> {
    create(tables).await.map_err(|cause| unusable(tables, cause))?;
    // Other users of a session may change its search path, so the names are settled now.
    if let Some(schema) = schema_of(tables, &tables.values).await? {
        tables.values.qualify(&schema);
    }
    if let Some(schema) = schema_of(tables, &tables.fences).await? {
        tables.fences.qualify(&schema);
    }
    Ok(())
}

async fn create<DB: StoreDialect>(tables: &Tables<DB>) -> Result<(), Error> {
    match probe(tables).await {
        Err(error) if is_refusal(&error) => {}
        outcome => return outcome,
    }
    let (runner, script) = (&tables.runner, tables.both().map(definition).concat());
    runner
        .persist(|| async { DB::set_up(runner.connection().await?, script.clone()).await })
        .await?;
    probe(tables).await
}

async fn schema_of<DB: StoreDialect>(
    tables: &Tables<DB>,
    table: &Table<DB>,
) -> Result<Option<String>, Error> {
    let Some(query) = DB::schema_of(table.name()) else { return Ok(None) };
    let row = tables.run(Statement::rare(Effect::Read, query)).await?.pop();
    let lost = || Error::new(ErrorKind::Store, format!("{} is in no schema", table.name()));
    row.and_then(|row| String::from_utf8(row.key).ok()).ok_or_else(lost).map(Some)
}

fn definition<DB: StoreDialect>(table: &Table<DB>) -> String {
    let (name, bytes) = (table.name(), DB::BYTES);
    format!(
        "CREATE TABLE IF NOT EXISTS {name} (\
         key {bytes} NOT NULL PRIMARY KEY, expires_at BIGINT NOT NULL, data {bytes} NOT NULL);\
         CREATE INDEX IF NOT EXISTS {name}_expiry ON {name} (expires_at);"
    )
}

/// Fails unless both tables have the columns that are needed.
async fn probe<DB: StoreDialect>(tables: &Tables<DB>) -> Result<(), Error> {
    for table in tables.both() {
        tables.run(table.select(&[[0; 32]])).await?;
    }
    Ok(())
}

fn is_refusal(error: &Error) -> bool {
    matches!(error.downcast_ref(), Some(sqlx::Error::Database(_)))
}

/// A standby or a refusal is the set-up's fault. Any other failure is the store's, and may pass.
fn unusable<DB: StoreDialect>(tables: &Tables<DB>, cause: Error) -> Error {
    if !is_refusal(&cause) {
        return Unusable::blame_set_up(cause);
    }
    let [values, fences] = tables.both().map(Table::name);
    let message = format!(
        "cannot set up the tables {values} and {fences}: allow creating them, or pick another \
         table_prefix if those names are taken"
    );
    Error::with_source(ErrorKind::Config, message, cause)
}
