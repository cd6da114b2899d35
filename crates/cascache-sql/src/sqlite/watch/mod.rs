//! Rules on SQLite: finding a table, checking the catalog, and removing what was made.

mod clashes;
mod triggers;

use cascache_core::{BoxFuture, Error};
use sqlx::{Sqlite, SqliteConnection};

use crate::{
    driver::{Driver, Texts, failed, fields, first_row, render},
    log::Log,
    watch::{
        Checked, Column, Form, Plan, Rule, Spelling, Table, WatchDialect, identifier, refusal,
    },
};

impl WatchDialect for Sqlite {
    fn table<'a>(
        connection: &'a mut SqliteConnection,
        _: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Table, Error>> {
        Box::pin(find(connection, watch))
    }

    fn schemas(_: &Checked) -> String {
        "SELECT 'main'".to_owned()
    }

    fn plan<'a>(
        connection: &'a mut SqliteConnection,
        log: &'a Log,
        table: &'a Table,
        rule: &'a Rule,
    ) -> BoxFuture<'a, Result<Plan, Error>> {
        Box::pin(triggers::plan(connection, log, table, rule))
    }

    fn json_array(texts: &[&str]) -> String {
        let texts: Vec<_> = texts.iter().map(|text| Self::text(text)).collect();
        format!("json_array({})", texts.join(", "))
    }

    fn survey(log: &Log, filter: &str) -> String {
        let values = [
            ("prefix", &*log.prefix),
            ("any_rule", &any_rule(log)),
            ("watches", &log.name("watches")),
            ("filter", filter),
        ];
        render(include_str!("survey.sql"), &values)
    }

    fn fingerprint(log: &Log, filter: &str) -> String {
        let values = [("watches", &*log.name("watches")), ("filter", filter)];
        render(include_str!("fingerprint.sql"), &values)
    }

    fn stamp(log: &Log) -> String {
        let watches = log.name("watches");
        format!(
            "SELECT schema_version, (SELECT group_concat(name) FROM {watches}) FROM pragma_schema_version"
        )
    }

    fn drop_rule(_: &Log, name: &str) -> String {
        let start = Self::text(&format!("{name}_"));
        drop_triggers(&format!("instr(name, {start}) = 1"))
    }

    fn leave_shared_rule(_: &Log, _: &str, _: &str, _: &str) -> Option<String> {
        None
    }

    fn drop_all(log: &Log) -> String {
        let triggers = drop_triggers(&format!("name GLOB '{}_*'", any_rule(log)));
        let tables = Log::TABLES.map(|it| format!("DROP TABLE IF EXISTS {};", log.name(it)));
        format!("{triggers} UNION ALL SELECT '{}'", tables.concat())
    }
}

/// A pattern for the name of a rule of either shape.
fn any_rule(log: &Log) -> String {
    format!("{}_[w0-9a-f]{}", log.prefix, "[0-9a-f]".repeat(11))
}

fn drop_triggers(condition: &str) -> String {
    format!(
        "SELECT printf('DROP TRIGGER IF EXISTS \"%w\";', name) FROM sqlite_master \
         WHERE type = 'trigger' AND {condition}"
    )
}

async fn find(connection: &mut SqliteConnection, watch: &Checked) -> Result<Table, Error> {
    if watch.schema.as_ref().is_some_and(|schema| schema != "main") {
        return Err(refusal(&watch.table, "SQLite's triggers reach only main: leave out schema"));
    }
    let name = Sqlite::text(&watch.table);
    let query =
        format!("SELECT type FROM pragma_table_list WHERE schema = 'main' AND name = {name}");
    let found = fetch(connection, query).await?.pop().ok_or_else(|| watch.no_such_table())?;
    if !matches!(fields(found)?, [Some(kind)] if kind == "table") {
        return Err(refusal(&watch.table, "it is not a plain table: watch the tables under it"));
    }
    let keys: Vec<_> = watch.rules.iter().flat_map(Rule::key_columns).collect();
    let mut columns = Vec::new();
    for row in
        fetch(connection, format!("SELECT name, type FROM pragma_table_xinfo({name})")).await?
    {
        let [name, type_name] = fields(row)?.map(Option::unwrap_or_default);
        columns.push(Column {
            spelling: spelling(&type_name),
            form: Form::on_sqlite(&type_name),
            is_array: false,
            folds: keys.contains(&&*name) && folds(connection, &watch.table, &name).await?,
            is_hidden_from_triggers: false,
            name,
            type_name,
        });
    }
    let (schema, name) = ("main".to_owned(), watch.table.clone());
    Ok(Table { schema, name, columns, is_log_published: false })
}

/// A column may hold any value, so its declared type says what is meant.
fn spelling(declared: &str) -> Option<Spelling> {
    let declared = declared.to_uppercase();
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    let spellings = [
        (has(&["INT"]), Spelling::Text),
        (has(&["CHAR", "CLOB", "TEXT", "UUID"]), Spelling::TextOrUuid),
        (has(&["BLOB"]), Spelling::Bytes),
        (has(&["BOOL"]), Spelling::Boolean),
    ];
    spellings.into_iter().find_map(|(is_meant, spelling)| is_meant.then_some(spelling))
}

/// The catalog does not give a column's collation, but a union compares by that of its first query.
async fn folds(
    connection: &mut SqliteConnection,
    table: &str,
    column: &str,
) -> Result<bool, Error> {
    let query = format!(
        "SELECT count(*) FROM (SELECT it.{} FROM {} AS it WHERE 0 \
         UNION SELECT 'a' UNION SELECT 'A' UNION SELECT 'a ')",
        identifier(column),
        identifier(table)
    );
    let [distinct] = first_row(fetch(connection, query).await?)?;
    Ok(distinct.as_deref() != Some("3"))
}

async fn fetch(connection: &mut SqliteConnection, query: String) -> Result<Vec<Texts>, Error> {
    Sqlite::fetch(connection, query).await.map_err(failed::<Sqlite>)
}
