//! Rules on PostgreSQL: finding a table, checking the catalog, and removing what was made.

mod triggers;

use cascache_core::{BoxFuture, Error};
use sqlx::{PgConnection, Postgres};

use super::{log::SCHEMA_MARK, quoting::dollar_quoted};
use crate::{
    driver::{Driver, Texts, failed, fields, is_true, render},
    log::Log,
    watch::{
        Checked, Column, Form, Plan, Rule, Spelling, Table, WatchDialect, identifier, refusal,
    },
};

impl WatchDialect for Postgres {
    fn table<'a>(
        connection: &'a mut PgConnection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Table, Error>> {
        Box::pin(find(connection, log, watch))
    }

    fn schemas(watch: &Checked) -> String {
        match &watch.schema {
            Some(schema) => format!("SELECT {}", Self::text(schema)),
            None => format!(
                "SELECT unnest(coalesce((SELECT ARRAY[nspname] FROM pg_class c JOIN pg_namespace n \
                 ON n.oid = relnamespace WHERE c.oid = to_regclass({})), current_schemas(false)))",
                Self::text(&identifier(&watch.table))
            ),
        }
    }

    fn plan<'a>(
        connection: &'a mut PgConnection,
        log: &'a Log,
        table: &'a Table,
        rule: &'a Rule,
    ) -> BoxFuture<'a, Result<Plan, Error>> {
        Box::pin(triggers::plan(connection, log, table, rule))
    }

    fn json_array(texts: &[&str]) -> String {
        format!("to_json({})::text", text_array(texts))
    }

    fn survey(log: &Log, filter: &str) -> String {
        let values = [("filter", filter), ("spelling", &spelling_of("atttypid"))];
        sql(include_str!("survey.sql"), log, &values)
    }

    fn fingerprint(log: &Log, filter: &str) -> String {
        sql(include_str!("fingerprint.sql"), log, &[("filter", filter)])
    }

    fn stamp(log: &Log) -> String {
        sql(include_str!("stamp.sql"), log, &[])
    }

    fn drop_rule(log: &Log, name: &str) -> String {
        let names = [name, &format!("{name}_r")].map(Self::text).join(", ");
        sql(include_str!("removal.sql"), log, &[("condition", &format!("proname IN ({names})"))])
    }

    fn leave_shared_rule(log: &Log, name: &str, schema: &str, table: &str) -> Option<String> {
        let values = [
            ("name", name),
            ("function_text", &Self::text(&log.qualify(&format!("{name}()")))),
            ("reader_text", &Self::text(&log.qualify(&format!("{name}_r")))),
            ("watches_text", &Self::text(&log.name("watches"))),
            ("table_text", &Self::text(&qualified(schema, table))),
            ("home_text", &Self::text(schema)),
            ("name_text", &Self::text(table)),
        ];
        Some(sql(include_str!("leave.sql"), log, &values))
    }

    // Without `CASCADE`, a view that someone has built on our tables refuses the removal.
    fn drop_all(log: &Log) -> String {
        let ours = "([w0-9a-f][0-9a-f]{11}(_r)?|invalidate|changes|since)";
        let condition = format!("proname ~ '^{}_{ours}$'", log.prefix);
        let functions = sql(include_str!("removal.sql"), log, &[("condition", &condition)]);
        let tables = Log::TABLES.map(|table| log.name(table)).join(", ");
        let mark = Self::text(SCHEMA_MARK);
        let schema = sql(include_str!("drop_schema.sql"), log, &[("mark_text", &mark)]);
        let rest = format!("DROP TABLE IF EXISTS {tables}; DO {};", dollar_quoted(&schema));
        format!("{functions}; SELECT {}", Self::text(&rest))
    }
}

async fn find(connection: &mut PgConnection, log: &Log, watch: &Checked) -> Result<Table, Error> {
    let path: Vec<_> = watch.schema.iter().chain([&watch.table]).map(|it| identifier(it)).collect();
    let (path, name) = (Postgres::text(&path.join(".")), Postgres::text(&watch.table));
    let query = sql(include_str!("table.sql"), log, &[("path_text", &path), ("name_text", &name)]);
    let found = fetch(connection, query).await?.pop().ok_or_else(|| watch.no_such_table())?;
    let [schema, fault, is_log_published] = fields(found)?;
    if let Some(fault) = fault {
        return Err(refusal(&watch.table, &fault));
    }
    let values = [("table_text", &*path), ("spelling", &spelling_of("atttypid"))];
    let columns = fetch(connection, render(include_str!("columns.sql"), &values)).await?;
    Ok(Table {
        schema: schema.unwrap_or_default(),
        name: watch.table.clone(),
        columns: columns.into_iter().map(column).collect::<Result<_, _>>()?,
        is_log_published: is_true(&is_log_published),
    })
}

fn column(row: Texts) -> Result<Column, Error> {
    let [name, type_name, spelling, folds, is_virtual, base_type] = fields(row)?;
    let spelling = spelling.unwrap_or_default();
    let element = spelling.strip_suffix("[]");
    let mut known = [Spelling::Text, Spelling::Date, Spelling::Bytes].into_iter();
    Ok(Column {
        name: name.unwrap_or_default(),
        type_name: type_name.unwrap_or_default(),
        spelling: known.find(|it| it.name() == element.unwrap_or(&spelling)),
        form: Form::on_postgres(&base_type.unwrap_or_default()),
        is_array: element.is_some(),
        folds: is_true(&folds),
        is_hidden_from_triggers: is_true(&is_virtual),
    })
}

fn spelling_of(type_id: &str) -> String {
    render(include_str!("spelling.sql"), &[("type", type_id)])
}

/// Fills in a file's own values and the log's names. A name that ends in `_text` is a literal.
fn sql(template: &str, log: &Log, values: &[(&str, &str)]) -> String {
    let (schema, table) = (log.schema.as_deref().unwrap_or_default(), log.name("log"));
    let names = [
        ("prefix", &*log.prefix),
        ("schema", schema),
        ("schema_text", &Postgres::text(schema)),
        ("log", &table),
        ("log_text", &Postgres::text(&table)),
        ("watches", &log.name("watches")),
    ];
    render(template, &[values, &names].concat())
}

fn qualified(schema: &str, table: &str) -> String {
    format!("{}.{}", identifier(schema), identifier(table))
}

fn text_array(texts: &[&str]) -> String {
    let texts: Vec<_> = texts.iter().map(|text| Postgres::text(text)).collect();
    format!("ARRAY[{}]::text[]", texts.join(", "))
}

async fn fetch(connection: &mut PgConnection, query: String) -> Result<Vec<Texts>, Error> {
    Postgres::fetch(connection, query).await.map_err(failed::<Postgres>)
}
