//! A rule's function and triggers on PostgreSQL.
//!
//! The function `{name}()` logs the keys. The trigger `{name}` calls it for each updated row,
//! `{name}_i` for each inserted or deleted one, and `{name}_t` on `TRUNCATE`. The function depends
//! on nothing. Only the condition of `only_columns` depends on columns, since it must be cheaper
//! than a call.

use cascache_core::Error;
use sqlx::{PgConnection, Postgres};

use super::{dollar_quoted, fetch, qualified, sql, text_array};
use crate::{
    driver::{Driver, fields, first_row, is_true},
    log::Log,
    watch::{Field, Plan, Rule, Spelling, Table, Updates, has_same_words, identifier},
};

const OWN_PATH: &str = "pg_catalog, pg_temp";

/// A field of a template, with what its type makes of it.
struct Part<'a> {
    field: &'a Field,
    spelling: Option<Spelling>,
    is_array: bool,
}

pub(super) async fn plan(
    connection: &mut PgConnection,
    log: &Log,
    table: &Table,
    rule: &Rule,
) -> Result<Plan, Error> {
    let (name, target) = (rule.name(log, &table.schema), qualified(&table.schema, &table.name));
    let function = log.qualify(&format!("{name}()"));
    let has_expressions = rule.fields.iter().any(|field| matches!(field, Field::Expression(_)));
    let mut search_path = OWN_PATH.to_owned();
    if has_expressions {
        let query = sql(include_str!("search_path.sql"), log, &[]);
        let [path] = first_row(fetch(connection, query).await?)?;
        search_path = path.unwrap_or(search_path);
    }
    let parts = parts(connection, table, rule, &search_path).await?;
    let new_names = names(rule, &parts, "NEW");
    let values = [
        ("name", &*name),
        ("table", &target),
        ("table_text", &Postgres::text(&target)),
        ("home_text", &Postgres::text(&table.schema)),
        ("name_text", &Postgres::text(&table.name)),
        ("function", &function),
        ("function_text", &Postgres::text(&function)),
        ("search_path", &search_path),
        ("condition", &condition(rule)),
        ("record", &rule.record(table)),
        ("namespace", &Postgres::text(&rule.namespace)),
        ("kind", rule.kind.name()),
        ("columns", &text_array(&rule.key_columns())),
        ("old_names", &names(rule, &parts, "OLD")),
        ("new_names", &new_names),
        ("new_names_text", &Postgres::text(&new_names)),
    ];
    let fill = |template| sql(template, log, &values);
    let body = fill(include_str!("body.sql"));
    let (quoted, strays) = (dollar_quoted(&body), dollar_quoted(&fill(include_str!("strays.sql"))));
    let blocks = [("body", &*quoted), ("drop_strays", &strays)];
    let partitions = format!("DO {};\n", dollar_quoted(&fill(include_str!("partitions.sql"))));
    let mut plan = Plan {
        script: sql(include_str!("rule.sql"), log, &[&values[..], &blocks].concat()) + &partitions,
        columns: fill(include_str!("ids.sql")).trim_end().to_owned(),
        ..Plan::default()
    };
    if has_expressions {
        let trial = dollar_quoted(&fill(include_str!("trial.sql")));
        plan.trial = on_path(&search_path, &format!("DO {trial}"));
    }
    if let Some(row) = fetch(connection, fill(include_str!("standing.sql"))).await?.pop() {
        let [source, has_options, has_new_partition] = fields(row)?;
        if !has_same_words(&source.unwrap_or_default(), &body) {
            plan.differences.push(format!("the function {function} has another body"));
        } else if !is_true(&has_options) {
            plan.differences.push(format!("the function {function} has other options"));
        }
        if is_true(&has_new_partition) {
            plan.upkeep = partitions;
        }
    }
    Ok(plan)
}

async fn parts<'a>(
    connection: &mut PgConnection,
    table: &Table,
    rule: &'a Rule,
    search_path: &str,
) -> Result<Vec<Part<'a>>, Error> {
    let mut parts = Vec::new();
    for field in &rule.fields {
        parts.push(match field {
            Field::Column(name) => {
                let column = table.column(name)?;
                Part { field, spelling: column.spelling, is_array: column.is_array }
            }
            Field::Expression(_) => {
                // It reads no row, and `OFFSET` keeps the planner from running the expression.
                let query = format!(
                    "SELECT (SELECT typcategory = 'A' FROM pg_type WHERE oid = pg_typeof((SELECT {} \
                     FROM (SELECT (NULL::{}).* OFFSET 0) AS new LIMIT 0)))",
                    field.value("NEW"),
                    qualified(&table.schema, &table.name),
                );
                let [is_array] = first_row(fetch(connection, on_path(search_path, &query)).await?)?;
                Part { field, spelling: None, is_array: is_true(&is_array) }
            }
        });
    }
    Ok(parts)
}

/// Runs a query with the function's search path, and leaves the transaction as it was.
fn on_path(search_path: &str, query: &str) -> String {
    format!(
        "SAVEPOINT trial; SET LOCAL search_path = {search_path}; {query}; ROLLBACK TO trial; \
         RELEASE trial;\n"
    )
}

/// An expression for the array of all that `row` names. It reads no column but the key's.
fn names(rule: &Rule, parts: &[Part<'_>], row: &str) -> String {
    let (mut texts, mut sets) = (Vec::new(), Vec::new());
    for (at, Part { field, spelling, is_array }) in parts.iter().enumerate() {
        let mut value = field.value(row);
        if *is_array {
            value = format!("unnest({value})");
        }
        // Any expression may return a set.
        if *is_array || matches!(field, Field::Expression(_)) {
            sets.push(format!("(SELECT {value}) AS part_{at} (element)"));
            value = format!("part_{at}.element");
        }
        let text = match spelling {
            Some(Spelling::Date) => format!("to_json({value}) #>> '{{}}'"),
            Some(Spelling::Bytes) => format!("encode({value}, 'hex')"),
            _ => format!("CAST({value} AS text)"),
        };
        texts.push(format!("({text}) COLLATE \"C\""));
    }
    let spellings = format!("ARRAY[{}]", rule.spellings(&texts, Postgres::text).join(", "));
    if sets.is_empty() {
        spellings
    } else {
        format!("ARRAY(SELECT unnest({spellings}) FROM {})", sets.join(", "))
    }
}

/// Binary images are compared, since `=` equates `1.0` with `1.00` and is not defined for `json`.
/// The operator `*<>` would not survive a dump, which prints it as a comparison of each column.
fn condition(rule: &Rule) -> String {
    let image = |row: &str| match rule.updates {
        Updates::OfColumns(_) => {
            let columns = rule.counted_columns().into_iter();
            let columns: Vec<_> = columns.map(|it| format!("{row}.{}", identifier(it))).collect();
            format!("ROW({})", columns.join(", "))
        }
        _ => row.to_owned(),
    };
    match rule.updates {
        Updates::All => String::new(),
        _ => format!(" WHEN (pg_catalog.record_image_ne({}, {}))", image("OLD"), image("NEW")),
    }
}
