//! Which table feeds which keys.

use std::collections::BTreeMap;

use cascache_core::{Error, Namespace};

use super::template::{self, Piece};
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
/// `{name}` stands for a column of integers, text or UUIDs, or for an
/// [`expression`](Self::expression); `{{` and `}}` stand for braces. If any of them is `NULL`, the
/// template names nothing.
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
}

impl Watch {
    /// Watches the table called `name`, spelled as the catalog has it, without quotes or schema.
    pub fn table(name: impl Into<String>) -> Self {
        Self { schema: None, table: name.into(), rules: Vec::new(), expressions: BTreeMap::new() }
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
    /// for a column: `expression("day", "to_char({created}, 'YYYY-MM-DD')")`.
    ///
    /// This is SQL, not data: never build it from untrusted input. Its result must not depend on
    /// the writer's session. If it fails on a row, so does the write.
    pub fn expression(mut self, name: impl Into<String>, sql: impl Into<String>) -> Self {
        self.expressions.insert(name.into(), sql.into());
        self
    }

    fn rule(mut self, kind: Kind, namespace: String, template: String) -> Self {
        self.rules.push((kind, namespace, template));
        self
    }

    /// Checks all that can be checked without the database.
    pub(super) fn check(&self, prefix: &str) -> Result<Checked, Error> {
        let refuse = |fault: String| refusal(&self.table, &fault);
        let rules = self.rules.iter().flat_map(|(_, namespace, template)| [namespace, template]);
        let mut texts = rules.chain(self.expressions.values()).chain(&self.schema);
        if self.table.contains('\0') || texts.any(|text| text.contains('\0')) {
            return Err(refuse("SQL cannot hold the NUL character: remove it".to_owned()));
        }
        if self.rules.is_empty() {
            return Err(refuse("it feeds no cache: call key, tag or clear".to_owned()));
        }
        let rules = self.rules.iter().map(|(kind, namespace, template)| {
            self.compile(prefix, *kind, namespace, template).map_err(refuse)
        });
        let rules = rules.collect::<Result<_, _>>()?;
        Ok(Checked { schema: self.schema.clone(), table: self.table.clone(), rules })
    }

    fn compile(
        &self,
        prefix: &str,
        kind: Kind,
        namespace: &str,
        template: &str,
    ) -> Result<Rule, String> {
        Namespace::new(namespace).map_err(|error| error.to_string())?;
        let parse = |what, text| {
            template::parse(text).map_err(|fault| format!("the {what} {text:?} {fault}"))
        };
        let (pieces, title) = match kind {
            Kind::Clear => (Vec::new(), format!("the clear of {namespace:?}")),
            _ => (
                parse("template", template)?,
                format!("the {} {template:?} of {namespace:?}", kind.name()),
            ),
        };
        let schema = self.schema.as_deref().unwrap_or_default();
        let mut identity = vec![schema, &self.table, namespace, kind.name(), template];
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
        let digest = blake3::hash(identity.join("\0").as_bytes()).to_hex();
        let name = format!("{prefix}_{}", &digest[..12]);
        Ok(Rule { name, title, namespace: namespace.to_owned(), kind, pieces, fields })
    }
}

pub(crate) fn refusal(table: &str, fault: &str) -> Error {
    Error::config(format!("cannot watch the table {table:?}: {fault}"))
}

/// A watch whose templates are well formed.
#[derive(Debug)]
pub struct Checked {
    pub(crate) schema: Option<String>,
    pub(crate) table: String,
    pub(crate) rules: Vec<Rule>,
}

impl Checked {
    /// Checks the rules against each column's name, its type, and whether its text is steady.
    pub(crate) fn check_columns(&self, columns: &[(String, String, bool)]) -> Result<(), Error> {
        let find = |name: &str| {
            columns.iter().find(|(column, ..)| column == name).ok_or_else(|| {
                let known: Vec<_> = columns.iter().map(|(column, ..)| column).collect();
                refusal(&self.table, &format!("it has no column {name:?}, only {known:?}"))
            })
        };
        for field in self.rules.iter().flat_map(|rule| &rule.fields) {
            match field {
                Field::Expression(pieces) => {
                    pieces.iter().filter_map(Piece::name).try_for_each(|it| find(it).map(drop))?;
                }
                Field::Column(name) => {
                    if let (_, kind, false) = find(name)? {
                        let fault = format!(
                            "the column {name:?} has the type {kind:?}, whose text may differ from \
                             a key's: spell it with Watch::expression"
                        );
                        return Err(refusal(&self.table, &fault));
                    }
                }
            }
        }
        Ok(())
    }

    pub(crate) fn no_such_table(&self) -> Error {
        let fault = "there is no such table: create it first, and spell it as the catalog does";
        refusal(&self.table, fault)
    }
}

/// One key, tag or clear of a watch.
#[derive(Debug)]
pub(crate) struct Rule {
    /// What its triggers and functions are named after: the prefix, and a digest of the rule.
    pub(crate) name: String,
    /// What an error calls it.
    pub(crate) title: String,
    pub(crate) namespace: String,
    pub(crate) kind: Kind,
    pieces: Vec<Piece>,
    /// What each name among the pieces stands for.
    fields: Vec<Field>,
}

#[derive(Debug)]
enum Field {
    Column(String),
    Expression(Vec<Piece>),
}

impl Rule {
    /// SQL for the text of each of the template's names in `row`.
    pub(crate) fn fields(&self, row: &str) -> Vec<String> {
        let column = |name: &str| format!("{row}.{}", identifier(name));
        let piece = |piece: &Piece| match piece {
            Piece::Text(sql) => sql.clone(),
            Piece::Name(name) => column(name),
        };
        let field = |field: &Field| match field {
            Field::Column(name) => column(name),
            Field::Expression(sql) => format!("({})", sql.iter().map(piece).collect::<String>()),
        };
        self.fields.iter().map(|it| format!("CAST({} AS TEXT)", field(it))).collect()
    }

    /// The names of the columns that it reads, as a list of literals.
    pub(crate) fn columns(&self, text: fn(&str) -> String) -> String {
        let mut columns = Vec::new();
        for field in &self.fields {
            match field {
                Field::Column(name) => columns.push(name.as_str()),
                Field::Expression(sql) => columns.extend(sql.iter().filter_map(Piece::name)),
            }
        }
        columns.into_iter().map(text).collect::<Vec<_>>().join(", ")
    }

    /// The number of names in the template.
    pub(crate) fn arity(&self) -> usize {
        self.fields.len()
    }

    /// SQL for each way to spell the key, given SQL for its [`fields`](Self::fields).
    pub(crate) fn spellings(&self, fields: &[String], text: fn(&str) -> String) -> Vec<String> {
        let join = |spell: &dyn Fn(&String) -> String| {
            let mut fields = fields.iter().map(spell);
            let parts = self.pieces.iter().filter_map(|piece| match piece {
                Piece::Text(literal) => Some(text(literal)),
                Piece::Name(_) => fields.next(),
            });
            parts.collect::<Vec<_>>().join(" || ")
        };
        let escape = |field: &String| {
            let [slash, slashes, colon] = [r"\", r"\\", r"\:"].map(text);
            format!("replace(replace({field}, {slash}, {slashes}), ':', {colon})")
        };
        match (self.pieces.len(), fields.len()) {
            (0, _) => vec![text("")],
            (1, _) | (_, 0) => vec![join(&String::clone)],
            _ => vec![join(&String::clone), join(&escape)],
        }
    }
}

/// `name`, which has no NUL, as a quoted identifier.
pub(crate) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
