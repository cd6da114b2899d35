//! The names of what we keep in the database.

/// The names of the log's tables and functions, ready to be written into a statement.
#[derive(Clone, Debug)]
pub struct Log {
    pub(crate) prefix: String,
    /// The quoted schema, or nothing where there are no schemas.
    pub(crate) schema: Option<String>,
    /// Whether the user named the schema, so that it may have to be created.
    pub(crate) is_schema_named: bool,
    /// Whether every text in the database has a UTF-8 form.
    pub(crate) is_unicode: bool,
}

impl Log {
    pub(crate) const TABLES: [&str; 4] = ["log", "watches", "cursors", "pruning"];

    /// The object `{prefix}_{suffix}`.
    pub(crate) fn name(&self, suffix: &str) -> String {
        self.qualify(&format!("{}_{suffix}", self.prefix))
    }

    pub(crate) fn qualify(&self, name: &str) -> String {
        match &self.schema {
            Some(schema) => format!("{schema}.{name}"),
            None => name.to_owned(),
        }
    }
}
