//! A rule's functions and triggers on PostgreSQL.
//!
//! `{name}_r(row)` lists the texts of the template's columns. Its body is standard SQL, which is
//! stored parsed, so it follows a renamed column and keeps one from being dropped. `{name}()` spells
//! the keys from them. The trigger `{name}` calls it for each row, and `{name}_t` on `TRUNCATE`.

use cascache_core::{BoxFuture, Error};
use sqlx::{PgConnection, Postgres};

use super::{quoting::dollar_quoted, transaction};
use crate::{
    driver::{Driver, Texts, failed, fields, first_row, is_true},
    log::Log,
    watch::{Checked, Plan, Rule, WatchDialect, identifier, refusal},
};

/// `pg_trigger.tgtype` of an `AFTER INSERT OR UPDATE OR DELETE` trigger for each row.
const AFTER_EACH_ROW: u8 = 29;

struct Table {
    oid: String,
    schema: String,
    /// With its schema and quotes.
    name: String,
}

impl WatchDialect for Postgres {
    fn plan<'a>(
        connection: &'a mut PgConnection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Vec<Plan>, Error>> {
        Box::pin(plan(connection, log, watch))
    }

    fn drop_rule(log: &Log, name: &str) -> String {
        drop_rule(log, name)
    }

    fn catalog(log: &Log, filter: &str) -> String {
        catalog(log, filter)
    }
}

async fn plan(
    connection: &mut PgConnection,
    log: &Log,
    watch: &Checked,
) -> Result<Vec<Plan>, Error> {
    let table = find(connection, watch).await?;
    watch.check_columns(&columns(connection, &table).await?)?;
    let mut plans = Vec::new();
    for rule in &watch.rules {
        let [fields, reads_columns, source, definer, triggers, truncates] =
            first_row(fetch(connection, survey(log, &table, rule)).await?)?;
        let (name, function) = (&rule.name, log.qualify(&rule.name));
        let mut differences = Vec::new();
        if !is_true(&fields) {
            differences.push(format!("the function {function}_r is missing"));
        } else if !is_true(&reads_columns) {
            differences.push(format!("the function {function}_r reads other columns"));
        }
        match source.map(|source| words(&source) == words(&body(log, rule))) {
            None => differences.push(format!("the function {function} is missing")),
            Some(false) => differences.push(format!("the function {function} has another body")),
            Some(true) if is_true(&definer) => {}
            Some(true) => differences.push(format!("the function {function} has other options")),
        }
        differences.extend(triggers.map(|fault| format!("the trigger {name} {fault}")));
        // A partition that is added later has no trigger for TRUNCATE, but the catalog check notices one.
        let can_improve = truncates.as_deref() == Some("partition");
        if truncates.as_deref() == Some("table") {
            differences.push(format!("the trigger {name}_t is missing or not enabled ALWAYS"));
        }
        let (script, table) = (script(log, &table, rule), [&table.schema, &watch.table]);
        let columns = format!("to_json(ARRAY[{}]::text[])::text", rule.columns(Postgres::text));
        plans.push(Plan {
            table: table.map(String::clone),
            columns,
            differences,
            can_improve,
            script,
        });
    }
    Ok(plans)
}

async fn find(connection: &mut PgConnection, watch: &Checked) -> Result<Table, Error> {
    let path = watch.schema.iter().chain([&watch.table]).map(|name| identifier(name));
    let query = format!(
        "SELECT c.oid, n.nspname, CASE \
         WHEN c.relkind NOT IN ('r', 'p') THEN 'it is not a table: watch the tables under it' \
         WHEN c.relpersistence <> 'p' THEN 'it can be emptied with no trigger: make it LOGGED' \
         WHEN c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) \
         THEN 'other tables inherit from it but not its triggers: use partitions' END \
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace \
         WHERE c.oid = to_regclass({}) AND c.relname::text = {}",
        Postgres::text(&path.collect::<Vec<_>>().join(".")),
        Postgres::text(&watch.table),
    );
    let row = fetch(connection, query).await?.pop();
    match row.map(fields).transpose()? {
        Some([_, _, Some(fault)]) => Err(refusal(&watch.table, &fault)),
        Some([Some(oid), Some(schema), None]) => {
            let name = format!("{}.{}", identifier(&schema), identifier(&watch.table));
            Ok(Table { oid, schema, name })
        }
        _ => Err(watch.no_such_table()),
    }
}

/// The text of other types follows the writer's session, or differs between equal values.
async fn columns(
    connection: &mut PgConnection,
    table: &Table,
) -> Result<Vec<(String, String, bool)>, Error> {
    let query = format!(
        "SELECT attname, format_type(atttypid, NULL), coalesce(nullif(t.typbasetype, 0), t.oid) \
         = ANY('{{int2, int4, int8, text, varchar, uuid}}'::regtype[]) \
         FROM pg_attribute JOIN pg_type t ON t.oid = atttypid \
         WHERE attrelid = {} AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
        table.oid
    );
    let column = |row| {
        let [name, kind, is_steady] = fields(row)?;
        Ok((name.unwrap_or_default(), kind.unwrap_or_default(), is_true(&is_steady)))
    };
    fetch(connection, query).await?.into_iter().map(column).collect()
}

/// A query for how the rule's two functions and two triggers stand.
fn survey(log: &Log, table: &Table, rule: &Rule) -> String {
    let (name, oid) = (&rule.name, &table.oid);
    let function = log.qualify(name);
    let fields = Postgres::text(&format!("{function}_r({})", table.name));
    let function = format!("to_regprocedure({})", Postgres::text(&format!("{function}()")));
    // The function stays with a renamed column, even once another has been given the old name.
    let columns = rule.columns(Postgres::text);
    format!(
        "WITH RECURSIVE tree (oid) AS (SELECT {oid}::oid \
         UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid) \
         SELECT to_regprocedure({fields}) IS NOT NULL, ARRAY[{columns}]::text[] <@ ARRAY(\
         SELECT attname::text FROM pg_depend JOIN pg_attribute \
         ON (attrelid, attnum) = (refobjid, refobjsubid) \
         WHERE classid = 'pg_proc'::regclass AND objid = to_regprocedure({fields}) \
         AND refclassid = 'pg_class'::regclass AND refobjid = {oid}), p.prosrc, \
         p.prosecdef AND p.proconfig = ARRAY['search_path=pg_catalog, pg_temp'], \
         (SELECT max(CASE WHEN t.oid IS NULL THEN 'is missing' \
         WHEN t.tgfoid IS DISTINCT FROM p.oid OR t.tgtype <> {AFTER_EACH_ROW} \
         OR t.tgqual IS NOT NULL OR t.tgattr::text <> '' THEN 'has another definition' \
         WHEN t.tgenabled <> 'A' THEN 'is not enabled ALWAYS' END) \
         FROM tree LEFT JOIN pg_trigger t ON t.tgrelid = tree.oid AND t.tgname = '{name}'), \
         (SELECT max(CASE WHEN c.oid = {oid} THEN 'table' ELSE 'partition' END) \
         FROM tree JOIN pg_class c ON c.oid = tree.oid WHERE c.relkind <> 'f' AND NOT EXISTS (\
         SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = '{name}_t' \
         AND tgfoid = p.oid AND tgenabled = 'A')) \
         FROM (SELECT 1) AS one LEFT JOIN pg_proc p ON p.oid = {function}"
    )
}

/// The trigger function. It runs as its owner, so a writer needs no right on the log.
fn body(log: &Log, rule: &Rule) -> String {
    let spell = |array: &str| {
        let fields: Vec<_> = (1..=rule.arity()).map(|at| format!("{array}[{at}]")).collect();
        rule.spellings(&fields, Postgres::text)
    };
    let names = [spell("was"), spell("becomes")].concat().join(",\n            ");
    let (table, fields) = (log.name("log"), log.qualify(&format!("{}_r", rule.name)));
    let (namespace, kind) = (Postgres::text(&rule.namespace), rule.kind.name());
    format!(
        "
DECLARE
    was text[];
    becomes text[];
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO {table} (namespace, kind, name) VALUES ({namespace}, 'clear', '');
        RETURN NULL;
    END IF;
    IF TG_OP <> 'INSERT' THEN was := {fields}(OLD); END IF;
    IF TG_OP <> 'DELETE' THEN becomes := {fields}(NEW); END IF;
    INSERT INTO {table} (namespace, kind, name)
        SELECT DISTINCT {namespace}, '{kind}', spelling FROM unnest(ARRAY[
            {names}
        ]) AS spelling WHERE spelling IS NOT NULL;
    RETURN NULL;
END
"
    )
}

fn script(log: &Log, table: &Table, rule: &Rule) -> String {
    let (name, function, table) = (&rule.name, log.qualify(&rule.name), &table.name);
    let (fields, body) = (rule.fields("($1)").join(", "), dollar_quoted(&body(log, rule)));
    let (call, root) = (Postgres::text(&format!("{function}()")), Postgres::text(table));
    // Replicated writes fire only triggers that are enabled ALWAYS, and the TRUNCATE of a partition
    // only that partition's.
    let each_partition = dollar_quoted(&format!(
        "
DECLARE
    part record;
BEGIN
    FOR part IN SELECT oid::regclass AS name, relkind FROM pg_class WHERE oid = {root}::regclass
        OR oid IN (SELECT relid FROM pg_partition_tree({root}))
    LOOP
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER {name}', part.name);
        CONTINUE WHEN part.relkind = 'f';
        EXECUTE format('CREATE OR REPLACE TRIGGER {name}_t AFTER TRUNCATE ON %s
            EXECUTE FUNCTION %s', part.name, {call});
        EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER {name}_t', part.name);
    END LOOP;
END
"
    ));
    format!(
        "CREATE OR REPLACE FUNCTION {function}_r({table}) RETURNS text[] LANGUAGE sql
    RETURN ARRAY[{fields}]::text[];
CREATE OR REPLACE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql
    SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {body};
CREATE OR REPLACE TRIGGER {name} AFTER INSERT OR UPDATE OR DELETE ON {table}
    FOR EACH ROW EXECUTE FUNCTION {function}();
DO {each_partition};
"
    )
}

/// The triggers go with their function.
fn drop_rule(log: &Log, name: &str) -> String {
    let table = Postgres::text(&log.name("log"));
    let block = format!(
        "DECLARE target regprocedure; BEGIN \
         FOR target IN SELECT oid FROM pg_proc WHERE proname IN ('{name}', '{name}_r') \
         AND pronamespace = (SELECT relnamespace FROM pg_class WHERE oid = {table}::regclass) \
         LOOP EXECUTE format('DROP FUNCTION %s CASCADE', target); END LOOP; END"
    );
    format!("DO {};", dollar_quoted(&block))
}

/// It takes no lock on a watched table. A rewrite changes `relfilenode`, and turning a trigger off
/// and on again changes its `xmin`. A crash, which may lose commits that were not yet flushed,
/// resets the server's statistics.
fn catalog(log: &Log, filter: &str) -> String {
    format!(
        "WITH RECURSIVE tree AS (SELECT w.name, w.namespace, w.table_name, w.columns, c.oid \
         FROM {} w \
         LEFT JOIN pg_namespace n ON n.nspname = w.table_schema::name \
         LEFT JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = w.table_name::name \
         WHERE {filter} UNION ALL SELECT name, namespace, table_name, NULL, inhrelid \
         FROM tree JOIN pg_inherits ON inhparent = tree.oid) \
         SELECT namespace, table_name, bool_and(t.tgenabled IS NOT DISTINCT FROM 'A' \
         AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid \
         AND tree.columns::jsonb ? attname::text AND NOT EXISTS (\
         SELECT FROM pg_depend WHERE refclassid = 'pg_class'::regclass AND refobjid = attrelid \
         AND refobjsubid = attnum AND classid = 'pg_proc'::regclass \
         AND (SELECT proname FROM pg_proc WHERE oid = objid) = (tree.name || '_r')::name))), \
         encode(sha256(convert_to(string_agg(concat_ws(' ', c.oid, c.relfilenode, t.oid, t.xmin, \
         (SELECT string_agg(attname || ' ' || atttypid, ' ' ORDER BY attnum) FROM pg_attribute \
         WHERE attrelid = c.oid AND attnum > 0)), ',' ORDER BY c.oid), 'UTF8')), 'hex') \
         FROM tree LEFT JOIN pg_class c ON c.oid = tree.oid \
         LEFT JOIN pg_trigger t ON t.tgrelid = tree.oid AND t.tgname = tree.name::name \
         GROUP BY tree.name, namespace, table_name \
         UNION ALL SELECT NULL, NULL, true, extract(epoch FROM stats_reset)::text \
         FROM pg_stat_archiver",
        log.name("watches")
    )
}

/// A migration's file may have been indented, or given other line endings.
fn words(text: &str) -> Vec<&str> {
    text.split_whitespace().collect()
}

async fn fetch(connection: &mut PgConnection, query: String) -> Result<Vec<Texts>, Error> {
    transaction::fetch(connection, query).await.map_err(failed::<Postgres>)
}
