//! Which table feeds which keys.

use std::collections::{BTreeMap, BTreeSet};

use cascache_core::{Error, Namespace};

use super::{
    rule::{Field, Rule, Updates},
    template::{self, Piece},
};
use crate::log::Kind;

/// The keys and tags that a table's rows feed, for [`SqlSource::install`](crate::SqlSource::install).
///
/// ```
/// use cascache_sql::Watch;
///
/// let members = Watch::table("members")
///     .key("member", "{org_id}:{user_id}")
///     .tag("user", "org:{org_id}")
///     .clear("directory");
/// ```
///
/// An insert, update or delete names the keys of the row as it was and as it is. In a template,
/// `{name}` stands for a column or for an [`expression`](Self::expression); `{{` and `}}` stand for
/// braces. If any of them is `NULL`, the template names nothing. A column may hold integers, text,
/// UUIDs, booleans or byte strings. On PostgreSQL it may also hold dates or enums, or be an array,
/// which names each element.
///
/// Each call of `key`, `tag` or `clear` adds a rule that is installed on its own, so programs with
/// different watches on one table do not undo each other. Nothing is checked before `install`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Watch {
    schema: Option<String>,
    table: String,
    rules: Vec<(Kind, String, String)>,
    expressions: BTreeMap<String, String>,
    only_columns: Option<BTreeSet<String>>,
    skips_unchanged: bool,
    is_exact: bool,
    /// What is wrong with the [`Reads`](crate::Reads) that it comes from.
    fault: Option<String>,
}

impl Watch {
    /// Watches the table called `name`, spelled as the catalog has it, without quotes or schema.
    pub fn table(name: impl Into<String>) -> Self {
        Self {
            schema: None,
            table: name.into(),
            rules: Vec::new(),
            expressions: BTreeMap::new(),
            only_columns: None,
            skips_unchanged: false,
            is_exact: false,
            fault: None,
        }
    }

    /// Names the table's schema, on PostgreSQL. Default: the first on the search path that has it.
    pub fn schema(self, schema: impl Into<String>) -> Self {
        Self { schema: Some(schema.into()), ..self }
    }

    /// A change to a row invalidates this key in the cache called `namespace`.
    ///
    /// In a template of several parts, text that holds `:` or `\` is named twice: as it is, and
    /// escaped as in a tuple. So `"{org}:{name}"` reaches both a `format!` and a typed key.
    pub fn key(self, namespace: impl Into<String>, template: impl Into<String>) -> Self {
        self.rule(Kind::Key, namespace.into(), template.into())
    }

    /// A change to a row invalidates this tag in the cache called `namespace`.
    pub fn tag(self, namespace: impl Into<String>, template: impl Into<String>) -> Self {
        self.rule(Kind::Tag, namespace.into(), template.into())
    }

    /// A change to any row clears the cache called `namespace`.
    pub fn clear(self, namespace: impl Into<String>) -> Self {
        self.rule(Kind::Clear, namespace.into(), String::new())
    }

    /// Lets templates say `{name}` for the text of a SQL expression, in which `{column}` stands
    /// for a column: `expression("day", "to_char({created}, 'YYYY-MM-DD')")`. On PostgreSQL, an
    /// array or a set names each element.
    ///
    /// This is SQL, not data: never build it from untrusted input. Its result must depend on the
    /// row alone. If it fails on a row, the write clears the cache on PostgreSQL, and fails on
    /// SQLite.
    pub fn expression(mut self, name: impl Into<String>, sql: impl Into<String>) -> Self {
        self.expressions.insert(name.into(), sql.into());
        self
    }

    /// Counts an update only if it changes one of these columns, or one that the rule's template
    /// reads. It holds for every rule of this watch, and further calls add to the list. Default:
    /// every update counts.
    ///
    /// Name every column that the cached values depend on, also those that their queries only
    /// filter or sort by. A migration must drop the rule's trigger before it can drop one of these
    /// columns or change its type.
    pub fn only_columns(mut self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.only_columns.get_or_insert_default().extend(columns.into_iter().map(Into::into));
        self
    }

    /// On PostgreSQL, does not count an update that leaves every byte of the row as it was. Each
    /// update then reads the whole row, large values too. On SQLite this does nothing, and
    /// [`only_columns`](Self::only_columns) includes it.
    pub fn skip_unchanged(self) -> Self {
        Self { skips_unchanged: true, ..self }
    }

    /// Refuses a key column whose collation equates different texts, instead of warning of it.
    pub fn exact(self) -> Self {
        Self { is_exact: true, ..self }
    }

    pub(crate) fn malformed(self, fault: Option<String>) -> Self {
        Self { fault, ..self }
    }

    fn rule(mut self, kind: Kind, namespace: String, template: String) -> Self {
        self.rules.push((kind, namespace, template));
        self
    }

    /// Checks all that can be checked without the database.
    pub(super) fn check(&self) -> Result<Checked, Error> {
        let refuse = |fault: String| refusal(&self.table, &fault);
        let rules = self.rules.iter().flat_map(|(_, namespace, template)| [namespace, template]);
        let mut texts = rules.chain(self.expressions.values()).chain(&self.schema);
        if self.table.contains('\0') || texts.any(|text| text.contains('\0')) {
            return Err(refuse("SQL cannot hold the NUL character: remove it".to_owned()));
        }
        if let Some(fault) = &self.fault {
            return Err(refuse(fault.clone()));
        }
        if self.rules.is_empty() {
            return Err(refuse("it feeds no cache: call key, tag or clear".to_owned()));
        }
        let rules = self.rules.iter().map(|(kind, namespace, template)| {
            self.compile(*kind, namespace, template).map_err(refuse)
        });
        let rules = rules.collect::<Result<_, _>>()?;
        Ok(Checked { schema: self.schema.clone(), table: self.table.clone(), rules })
    }

    fn compile(&self, kind: Kind, namespace: &str, template: &str) -> Result<Rule, String> {
        Namespace::new(namespace).map_err(|error| error.to_string())?;
        let parse = |what, text| {
            template::parse(text).map_err(|fault| format!("the {what} {text:?} {fault}"))
        };
        let pieces = if kind == Kind::Clear { Vec::new() } else { parse("template", template)? };
        let mut identity = vec![&self.table, namespace, kind.name(), template];
        let mut fields = Vec::new();
        for name in pieces.iter().filter_map(Piece::name) {
            fields.push(match self.expressions.get(name) {
                Some(sql) => {
                    identity.push(sql);
                    Field::Expression(parse("expression", sql)?)
                }
                None => Field::Column(name.to_owned()),
            });
        }
        let updates = match &self.only_columns {
            Some(only) => {
                let keys = fields.iter().flat_map(Field::columns).map(str::to_owned);
                Updates::OfColumns(keys.chain(only.iter().cloned()).collect())
            }
            None if self.skips_unchanged => Updates::ThatChange,
            None => Updates::All,
        };
        Ok(Rule {
            identity: identity.join("\0"),
            namespace: namespace.to_owned(),
            kind,
            template: template.to_owned(),
            pieces,
            fields,
            updates,
            is_exact: self.is_exact,
        })
    }
}

/// A watch whose templates are well formed.
#[derive(Debug)]
pub struct Checked {
    pub(crate) schema: Option<String>,
    pub(crate) table: String,
    pub(crate) rules: Vec<Rule>,
}

impl Checked {
    pub(crate) fn no_such_table(&self) -> Error {
        let cure = match self.table.contains('.') {
            true => "pass the table's name alone, and name its schema with `schema`",
            false => "create it first, and spell it as the catalog does",
        };
        refusal(&self.table, &format!("there is no such table: {cure}"))
    }
}

pub(crate) fn refusal(table: &str, fault: &str) -> Error {
    Error::config(format!("cannot watch the table {table:?}: {fault}"))
}
