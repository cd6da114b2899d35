//! Naming and creating the tables. Their layout is frozen: every release shares them.

use cascache_core::{Error, ErrorKind};

use crate::{
    Dialect,
    database::Database,
    dialect::NotPrimary,
    statement::{Effect, Statement},
    table::Table,
};

/// With the longest suffix, `_fences_expiry`, a name stays within PostgreSQL's 63 bytes.
const MAX_PREFIX_LEN: usize = 48;

pub(crate) fn check_prefix(prefix: &str) -> Result<(), Error> {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
    let is_identifier = prefix.starts_with(|first: char| first.is_ascii_lowercase())
        && prefix.len() <= MAX_PREFIX_LEN
        && prefix.bytes().all(is_allowed);
    if !is_identifier {
        return Err(Error::config(format!(
            "the table prefix is not a plain name: use 1 to {MAX_PREFIX_LEN} of a-z, 0-9 and _, \
             starting with a letter"
        )));
    }
    if matches!(prefix.split('_').next(), Some("pg" | "sqlite")) {
        return Err(Error::config(
            "table names starting pg_ or sqlite_ are reserved: pick another",
        ));
    }
    Ok(())
}

/// Creates the tables unless they are there, in which case it needs no right to create any.
pub(crate) async fn set_up<DB: Dialect>(database: &mut Database<DB>) -> Result<(), Error> {
    create(database).await.map_err(|cause| unusable(database, cause))?;
    // Other users of a session may change its search path, so the names are settled now.
    if let Some(schema) = schema_of(database, &database.values).await? {
        database.values.qualify(&schema);
    }
    if let Some(schema) = schema_of(database, &database.fences).await? {
        database.fences.qualify(&schema);
    }
    Ok(())
}

async fn create<DB: Dialect>(database: &Database<DB>) -> Result<(), Error> {
    match probe(database).await {
        Err(error) if is_refusal(&error) => {}
        outcome => return outcome,
    }
    database.runner.set_up(database.tables().map(definition).concat()).await?;
    probe(database).await
}

async fn schema_of<DB: Dialect>(
    database: &Database<DB>,
    table: &Table<DB>,
) -> Result<Option<String>, Error> {
    let Some(query) = DB::schema_of(table.name()) else { return Ok(None) };
    let row = database.run(Statement::rare(Effect::Read, query)).await?.pop();
    let lost = || Error::new(ErrorKind::Store, format!("{} is in no schema", table.name()));
    row.and_then(|row| String::from_utf8(row.key).ok()).ok_or_else(lost).map(Some)
}

fn definition<DB: Dialect>(table: &Table<DB>) -> String {
    let (name, bytes) = (table.name(), DB::BYTES);
    format!(
        "CREATE TABLE IF NOT EXISTS {name} (\
         key {bytes} NOT NULL PRIMARY KEY, expires_at BIGINT NOT NULL, data {bytes} NOT NULL);\
         CREATE INDEX IF NOT EXISTS {name}_expiry ON {name} (expires_at);"
    )
}

/// Fails unless both tables have the columns that are needed.
async fn probe<DB: Dialect>(database: &Database<DB>) -> Result<(), Error> {
    for table in database.tables() {
        database.run(table.select(&[[0; 32]])).await?;
    }
    Ok(())
}

fn is_refusal(error: &Error) -> bool {
    matches!(error.downcast_ref(), Some(sqlx::Error::Database(_)))
}

/// A standby or a refusal is the set-up's fault. Any other failure is the store's, and may pass.
fn unusable<DB: Dialect>(database: &Database<DB>, cause: Error) -> Error {
    if cause.downcast_ref::<NotPrimary>().is_some() {
        return Error::config(NotPrimary.to_string());
    }
    if !is_refusal(&cause) {
        return cause;
    }
    let [values, fences] = database.tables().map(Table::name);
    let message = format!(
        "cannot set up the tables {values} and {fences}: allow creating them, or pick another \
         table_prefix if those names are taken"
    );
    Error::with_source(ErrorKind::Config, message, cause)
}
