//! A rule's triggers on SQLite.
//!
//! Three run after an insert, an update and a delete. `OR REPLACE` removes the rows in its way and
//! fires nothing for them, so two more run beforehand and log those [clashes](super::clashes).
//! Earlier releases count these five, so each exists even if it has nothing to do. A sixth never
//! runs: it holds the rule's record, on the table of watches, where it outlives the watched table.

use cascache_core::Error;
use sqlx::{Sqlite, SqliteConnection};

use super::{
    clashes::{CLASHING, Clashes},
    fetch,
};
use crate::{
    driver::{Driver, first_row},
    log::Log,
    watch::{
        Field, Plan, Rule, Spelling, Table, Updates, WatchDialect, has_same_words, identifier,
        refusal,
    },
};

/// Each blob doubles the spellings of a key, and a statement may unite only so many.
const MAX_BLOBS: usize = 4;

pub(super) async fn plan(
    connection: &mut SqliteConnection,
    log: &Log,
    table: &Table,
    rule: &Rule,
) -> Result<Plan, Error> {
    let target = identifier(&table.name);
    // SQLite would accept a bad expression in a trigger, and then fail every write.
    for field in &rule.fields {
        let trial = format!("SELECT {} FROM {target} AS it LIMIT 0", field.value("it"));
        fetch(connection, trial).await?;
    }
    let after = |event: &str, condition: &str, rows: &[&str]| {
        let body = statement(log, table, rule, rows, "")?;
        Ok::<_, Error>(format!("AFTER {event} ON {target}{condition} BEGIN\n{body}END"))
    };
    let before = |event: &str, clashing: Option<String>, more: &str| {
        Ok::<_, Error>(match clashing {
            Some(from) => {
                let body = statement(log, table, rule, &[CLASHING], &from)?;
                format!("BEFORE {event} ON {target} BEGIN\n{body}{more}END")
            }
            None => format!("BEFORE {event} ON {target} WHEN 0 BEGIN SELECT 0; END"),
        })
    };
    let clashes = Clashes::find(connection, &table.name, rule).await?;
    let (record, watches) = (rule.record(table), log.name("watches"));
    let triggers = [
        ("rule", format!("BEFORE UPDATE ON {watches} WHEN 0 BEGIN\n    SELECT '{record}';\nEND")),
        ("insert", after("INSERT", "", &["NEW"])?),
        ("update", after("UPDATE", &condition(rule), &["OLD", "NEW"])?),
        ("delete", after("DELETE", "", &["OLD"])?),
        ("insert_over", before("INSERT", clashes.of_insert(), "")?),
        ("update_over", before("UPDATE", clashes.of_update(), &clashes.mentions)?),
    ];

    let mut plan = Plan { columns: Sqlite::json_array(&rule.key_columns()), ..Plan::default() };
    for (suffix, definition) in triggers {
        let name = format!("{}_{suffix}", rule.name(log, &table.schema));
        let wanted = format!("CREATE TRIGGER {name} {definition}");
        let replace = format!("DROP TRIGGER IF EXISTS {name};\n{wanted};\n");
        let query = format!("SELECT max(sql) FROM sqlite_master WHERE name = '{name}'");
        let [found] = first_row(fetch(connection, query).await?)?;
        plan.script += &replace;
        match found {
            Some(found) if has_same_words(&found, &wanted) => {}
            // It may look for an index that is gone. The survey finds one that it lacks.
            Some(_) if suffix.ends_with("_over") => plan.upkeep += &replace,
            Some(_) => plan.differences.push(format!("the trigger {name} has another definition")),
            None => plan.upkeep += &replace,
        }
    }
    Ok(plan)
}

/// A column's own collation might hide a change, and `IS` equates `1` with `1.0`.
fn condition(rule: &Rule) -> String {
    let changes = rule.counted_columns().into_iter().map(identifier).map(|it| {
        format!("OLD.{it} IS NOT NEW.{it} COLLATE BINARY OR typeof(OLD.{it}) <> typeof(NEW.{it})")
    });
    let changes: Vec<_> = changes.collect();
    match rule.updates {
        Updates::All | Updates::ThatChange => String::new(),
        Updates::OfColumns(_) if changes.is_empty() => " WHEN 0".to_owned(),
        Updates::OfColumns(_) => format!("\nWHEN {}", changes.join("\n    OR ")),
    }
}

/// The statement that logs the keys of `rows`. A column's own collation might merge two of them.
fn statement(
    log: &Log,
    table: &Table,
    rule: &Rule,
    rows: &[&str],
    from: &str,
) -> Result<String, Error> {
    let mut selects = Vec::new();
    for row in rows {
        for texts in readings(table, rule, row)? {
            for spelling in rule.spellings(&texts, Sqlite::text) {
                selects.push(format!("SELECT ({spelling}) COLLATE BINARY AS spelling{from}"));
            }
        }
    }
    Ok(format!(
        "    INSERT INTO {} (namespace, kind, name) SELECT {}, '{}', spelling FROM (
        {}
    ) WHERE spelling IS NOT NULL;\n",
        log.name("log"),
        Sqlite::text(&rule.namespace),
        rule.kind.name(),
        selects.join("\n        UNION "),
    ))
}

/// SQL for the text of each field of `row`, once for each way to read its blobs.
fn readings(table: &Table, rule: &Rule, row: &str) -> Result<Vec<Vec<String>>, Error> {
    let mut readings = vec![Vec::new()];
    for field in &rule.fields {
        let spelling = match field {
            Field::Column(name) => table.column(name)?.spelling,
            Field::Expression(_) => None,
        };
        let texts = texts(&field.value(row), spelling);
        let extend = |start: &Vec<String>| {
            let longer = texts.iter().map(|text| [&start[..], std::slice::from_ref(text)].concat());
            longer.collect::<Vec<_>>()
        };
        readings = readings.iter().flat_map(extend).collect();
        if readings.len() > 1 << MAX_BLOBS {
            let fault = format!("a template has over {MAX_BLOBS} blobs: use Watch::expression");
            return Err(refusal(&table.name, &fault));
        }
    }
    Ok(readings)
}

/// sqlx binds a `Uuid` as a blob of 16 bytes, whatever the column's declared type. In a `BLOB`
/// column that may as well be a byte string, so both are named.
fn texts(value: &str, spelling: Option<Spelling>) -> Vec<String> {
    let cast = format!("CAST({value} AS TEXT)");
    let groups = [(1, 4), (5, 2), (7, 2), (9, 2), (11, 6)];
    let groups = groups.map(|(start, length)| format!("hex(substr({value}, {start}, {length}))"));
    let uuid = format!(
        "WHEN typeof({value}) = 'blob' AND length({value}) = 16 THEN lower({})",
        groups.join(" || '-' || ")
    );
    match spelling {
        Some(Spelling::TextOrUuid) => vec![format!("CASE {uuid} ELSE {cast} END")],
        Some(Spelling::Bytes) => vec![
            format!("CASE typeof({value}) WHEN 'blob' THEN lower(hex({value})) ELSE {cast} END"),
            format!("CASE {uuid} END"),
        ],
        Some(Spelling::Boolean) => {
            vec![format!("CASE {value} WHEN 0 THEN 'false' WHEN 1 THEN 'true' ELSE {cast} END")]
        }
        Some(Spelling::Text | Spelling::Date) | None => vec![cast],
    }
}
