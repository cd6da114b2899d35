//! A rule's triggers on SQLite.
//!
//! Three run after an insert, an update and a delete. `OR REPLACE` removes the rows in its way and
//! fires nothing for them, so two more run beforehand and log the rows that a unique index clashes
//! with.

use cascache_core::{BoxFuture, Error};
use sqlx::{Sqlite, SqliteConnection};

use crate::{
    driver::{Driver, Texts, failed, fields, first_row},
    log::Log,
    watch::{Checked, Plan, Rule, WatchDialect, identifier, refusal},
};

/// Each trigger's suffix, its event, and the rows whose keys it logs.
const TRIGGERS: [(&str, &str, &[&str]); 5] = [
    ("insert", "AFTER INSERT", &["NEW"]),
    ("update", "AFTER UPDATE", &["OLD", "NEW"]),
    ("delete", "AFTER DELETE", &["OLD"]),
    ("insert_over", "BEFORE INSERT", &[CLASHING]),
    ("update_over", "BEFORE UPDATE", &[CLASHING]),
];

const CLASHING: &str = "clashing";

impl WatchDialect for Sqlite {
    fn plan<'a>(
        connection: &'a mut SqliteConnection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Vec<Plan>, Error>> {
        Box::pin(plan(connection, log, watch))
    }

    fn drop_rule(_: &Log, name: &str) -> String {
        drop_rule(name)
    }

    fn catalog(log: &Log, filter: &str) -> String {
        catalog(log, filter)
    }
}

async fn plan(
    connection: &mut SqliteConnection,
    log: &Log,
    watch: &Checked,
) -> Result<Vec<Plan>, Error> {
    if watch.schema.as_ref().is_some_and(|schema| schema != "main") {
        return Err(refusal(&watch.table, "SQLite's triggers reach only main: leave out schema"));
    }
    let (table, quoted) = (Sqlite::text(&watch.table), identifier(&watch.table));
    let query =
        format!("SELECT type, wr FROM pragma_table_list WHERE schema = 'main' AND name = {table}");
    let found = fetch(connection, query).await?.pop().ok_or_else(|| watch.no_such_table())?;
    let [kind, without_rowid] = fields(found)?;
    if kind.as_deref() != Some("table") {
        return Err(refusal(&watch.table, "it is not a plain table: watch the tables under it"));
    }
    watch.check_columns(&columns(connection, &table).await?)?;
    let mut clashes = clashes(connection, &watch.table).await?;
    let has_rowid = without_rowid.as_deref() == Some("0");
    if has_rowid {
        clashes.push(format!("{CLASHING}._rowid_ = NEW._rowid_"));
    }
    let clashing = format!(" FROM {quoted} AS {CLASHING} WHERE ({})", clashes.join(" OR "));
    let not_itself = format!("{clashing} AND {CLASHING}._rowid_ <> OLD._rowid_");
    let inputs = inputs_of_generated(connection, &table).await?;

    let mut plans = Vec::new();
    for rule in &watch.rules {
        // SQLite would accept a bad expression in a trigger, and then fail every write.
        for field in rule.fields("it") {
            fetch(connection, format!("SELECT {field} FROM {quoted} AS it LIMIT 0")).await?;
        }
        let (mut differences, mut script) = (Vec::new(), drop_rule(&rule.name));
        for (suffix, event, rows) in TRIGGERS {
            let name = format!("{}_{suffix}", rule.name);
            let others =
                if has_rowid && event == "BEFORE UPDATE" { &not_itself } else { &clashing };
            let mut body = body(log, rule, rows, others);
            if event == "BEFORE UPDATE" && !inputs.is_empty() {
                body += &format!("    SELECT {};\n", inputs.join(", "));
            }
            let wanted = format!("CREATE TRIGGER {name} {event} ON {quoted} BEGIN\n{body}END");
            let query = format!("SELECT max(sql) FROM sqlite_master WHERE name = '{name}'");
            match first_row(fetch(connection, query).await?)? {
                [None] => differences.push(format!("the trigger {name} is missing")),
                [Some(found)] if found.split_whitespace().eq(wanted.split_whitespace()) => {}
                [Some(_)] => differences.push(format!("the trigger {name} has another definition")),
            }
            script += &format!("{wanted};\n");
        }
        let table = ["main".to_owned(), watch.table.clone()];
        let columns = format!("json_array({})", rule.columns(Sqlite::text));
        plans.push(Plan { table, columns, differences, can_improve: false, script });
    }
    Ok(plans)
}

/// Only a column whose declared type makes it prefer integers or text has a steady text.
async fn columns(
    connection: &mut SqliteConnection,
    table: &str,
) -> Result<Vec<(String, String, bool)>, Error> {
    let column = |row| {
        let [name, kind] = fields(row)?.map(Option::unwrap_or_default);
        let upper = kind.to_uppercase();
        Ok((name, kind, ["INT", "CHAR", "CLOB", "TEXT"].iter().any(|word| upper.contains(word))))
    };
    let query = format!("SELECT name, type FROM pragma_table_xinfo({table})");
    fetch(connection, query).await?.into_iter().map(column).collect()
}

/// For each unique index, the condition for a row that `NEW` would replace. The catalog does not
/// give an index's expressions, so one that has any is left out.
async fn clashes(connection: &mut SqliteConnection, table: &str) -> Result<Vec<String>, Error> {
    let query = format!(
        "SELECT list.name, part.name, part.coll, \
         (SELECT sql FROM sqlite_master WHERE name = list.name AND list.partial) \
         FROM pragma_index_list({}) AS list, pragma_index_xinfo(list.name) AS part \
         WHERE list.\"unique\" AND part.key ORDER BY list.name, part.seqno",
        Sqlite::text(table)
    );
    let parts = fetch(connection, query).await?.into_iter().map(fields::<4>);
    let parts = parts.collect::<Result<Vec<_>, _>>()?;
    let same = |[_, column, collation, _]: &[Option<String>; 4]| {
        let (column, collation) = (identifier(column.as_ref()?), identifier(collation.as_ref()?));
        Some(format!("{CLASHING}.{column} = NEW.{column} COLLATE {collation}"))
    };
    let mut conditions = Vec::new();
    for index in parts.chunk_by(|a, b| a[0] == b[0]) {
        let Some(mut terms) = index.iter().map(same).collect::<Option<Vec<_>>>() else { continue };
        // A partial index is used only if its predicate is repeated. Without it the answer is still
        // right, but each write scans the table.
        if let Some(predicate) = index[0][3].as_deref().and_then(predicate) {
            let trial =
                format!("SELECT {predicate} FROM {} AS {CLASHING} LIMIT 0", identifier(table));
            if fetch(connection, trial).await.is_ok() {
                terms.push(predicate);
            }
        }
        conditions.push(format!("({})", terms.join(" AND ")));
    }
    Ok(conditions)
}

/// Before an update, SQLite computes a generated column of `NEW` from only those columns that the
/// statement sets or a trigger mentions. So if one is unique, these are the columns to mention.
///
/// The catalog does not say what it reads, but the table's definition must name that twice.
async fn inputs_of_generated(
    connection: &mut SqliteConnection,
    table: &str,
) -> Result<Vec<String>, Error> {
    let query = format!(
        "SELECT it.name, sql FROM pragma_table_xinfo({table}) AS it, sqlite_master \
         WHERE sqlite_master.type = 'table' AND sqlite_master.name = {table} AND EXISTS (\
         SELECT 1 FROM pragma_index_list({table}) AS list, pragma_index_info(list.name) AS part \
         JOIN pragma_table_xinfo({table}) AS indexed_column ON indexed_column.cid = part.cid \
         WHERE list.\"unique\" AND indexed_column.hidden) ORDER BY it.cid"
    );
    let is_break = |it: char| it.is_ascii() && !it.is_ascii_alphanumeric() && it != '_';
    let mut inputs = Vec::new();
    for row in fetch(connection, query).await? {
        let [name, definition] = fields(row)?.map(Option::unwrap_or_default);
        let mut mentions = definition.split(is_break).filter(|it| it.eq_ignore_ascii_case(&name));
        if name.contains(is_break) || mentions.nth(1).is_some() {
            inputs.push(format!("NEW.{}", identifier(&name)));
        }
    }
    Ok(inputs)
}

/// What follows the `WHERE` of an index's definition, in brackets.
fn predicate(definition: &str) -> Option<String> {
    definition.match_indices(')').find_map(|(at, _)| {
        let (word, rest) = definition[at + 1..].trim_start().split_at_checked("WHERE".len())?;
        word.eq_ignore_ascii_case("WHERE").then(|| format!("({})", rest.trim()))
    })
}

/// The statement that logs the keys of `rows`. A column's own collation might merge two of them.
fn body(log: &Log, rule: &Rule, rows: &[&str], clashing: &str) -> String {
    let mut selects = Vec::new();
    for &row in rows {
        let from = if row == CLASHING { clashing } else { "" };
        for spelling in rule.spellings(&rule.fields(row), Sqlite::text) {
            selects.push(format!("SELECT ({spelling}) COLLATE BINARY AS spelling{from}"));
        }
    }
    format!(
        "    INSERT INTO {} (namespace, kind, name) SELECT {}, '{}', spelling FROM (
        {}
    ) WHERE spelling IS NOT NULL;\n",
        log.name("log"),
        Sqlite::text(&rule.namespace),
        rule.kind.name(),
        selects.join("\n        UNION "),
    )
}

fn drop_rule(name: &str) -> String {
    TRIGGERS.map(|(suffix, ..)| format!("DROP TRIGGER IF EXISTS {name}_{suffix};\n")).concat()
}

/// A table can be rebuilt and given its triggers again between two checks. Only the version of the
/// whole schema shows that. A trigger's text follows a renamed column.
fn catalog(log: &Log, filter: &str) -> String {
    format!(
        "SELECT namespace, table_name, (SELECT count(*) FROM sqlite_master AS it \
         WHERE it.type = 'trigger' AND it.tbl_name = w.table_name AND it.name GLOB w.name || '_*') \
         = {} AND NOT EXISTS (SELECT 1 FROM json_each(w.columns) AS wanted \
         JOIN pragma_table_xinfo(w.table_name) AS found ON found.name = wanted.value \
         WHERE NOT instr((SELECT sql FROM sqlite_master WHERE name = w.name || '_insert'), \
         printf('NEW.\"%w\"', found.name))), \
         (SELECT schema_version FROM pragma_schema_version) FROM {} AS w WHERE {filter}",
        TRIGGERS.len(),
        log.name("watches")
    )
}

async fn fetch(connection: &mut SqliteConnection, query: String) -> Result<Vec<Texts>, Error> {
    Sqlite::fetch(connection, query).await.map_err(failed::<Sqlite>)
}
