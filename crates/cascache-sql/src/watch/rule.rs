//! One key, tag or clear of a watch: its name, and the SQL that spells its keys.

use std::collections::BTreeSet;

use super::template::Piece;
use crate::log::{Kind, Log};

/// One key, tag or clear of a watch.
#[derive(Debug)]
pub struct Rule {
    /// Its table, namespace, kind, template and expressions, joined by NULs.
    pub(super) identity: String,
    pub(crate) namespace: String,
    pub(crate) kind: Kind,
    pub(super) template: String,
    pub(super) pieces: Vec<Piece>,
    /// What each name among the pieces stands for.
    pub(crate) fields: Vec<Field>,
    pub(crate) updates: Updates,
    /// Whether a key column must have a collation that tells all texts apart.
    pub(super) is_exact: bool,
}

#[derive(Debug)]
pub(crate) enum Field {
    Column(String),
    Expression(Vec<Piece>),
}

/// Which updates count.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Updates {
    All,
    ThatChange,
    /// Those that change one of these, among which are the key's own.
    OfColumns(BTreeSet<String>),
}

impl Field {
    pub(crate) fn columns(&self) -> Vec<&str> {
        match self {
            Self::Column(name) => vec![name],
            Self::Expression(sql) => sql.iter().filter_map(Piece::name).collect(),
        }
    }

    /// SQL for its value in `row`.
    pub(crate) fn value(&self, row: &str) -> String {
        let column = |name: &str| format!("{row}.{}", identifier(name));
        let piece = |piece: &Piece| match piece {
            Piece::Text(sql) => sql.clone(),
            Piece::Name(name) => column(name),
        };
        match self {
            Self::Column(name) => column(name),
            Self::Expression(sql) => format!("({})", sql.iter().map(piece).collect::<String>()),
        }
    }
}

impl Rule {
    /// What its triggers and its function are named after. A rule belongs to one log, and to the
    /// table in `schema`.
    pub(crate) fn name(&self, log: &Log, schema: &str) -> String {
        let home = log.schema.as_deref().unwrap_or_default();
        let updates = match &self.updates {
            Updates::All => vec!["all"],
            Updates::ThatChange => vec!["changes"],
            Updates::OfColumns(_) => [vec!["columns"], self.counted_columns()].concat(),
        };
        let exact = if self.is_exact { "exact" } else { "" };
        let digest = digest(&[&[home, schema, &self.identity, exact], &updates[..]].concat());
        format!("{}_w{}", log.prefix, &digest[..11])
    }

    /// The name that it has in the first shape, if it can be said in that. `schema` is the one
    /// that the watch declares.
    pub(super) fn first_name(&self, log: &Log, schema: Option<&str>) -> Option<String> {
        (self.updates == Updates::All && !self.is_exact).then(|| {
            let digest = digest(&[schema.unwrap_or_default(), &self.identity]);
            format!("{}_{}", log.prefix, &digest[..12])
        })
    }

    /// What an error calls it.
    pub(super) fn title(&self) -> String {
        match self.kind {
            Kind::Clear => format!("the clear of {:?}", self.namespace),
            kind => format!("the {} {:?} of {:?}", kind.name(), self.template, self.namespace),
        }
    }

    /// The columns that its template reads.
    pub(crate) fn key_columns(&self) -> Vec<&str> {
        let columns: BTreeSet<_> = self.fields.iter().flat_map(Field::columns).collect();
        columns.into_iter().collect()
    }

    /// The columns that decide whether an update counts.
    pub(crate) fn counted_columns(&self) -> Vec<&str> {
        match &self.updates {
            Updates::OfColumns(columns) => columns.iter().map(String::as_str).collect(),
            Updates::All | Updates::ThatChange => Vec::new(),
        }
    }

    /// SQL for each way to spell the key, given SQL for the text of each field.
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

/// Whether the name is that of a rule of the first shape.
pub(super) fn is_of_first_shape(name: &str) -> bool {
    !name.rsplit('_').next().is_some_and(|digest| digest.starts_with('w'))
}

fn digest(parts: &[&str]) -> String {
    blake3::hash(parts.join("\0").as_bytes()).to_hex().to_string()
}

/// `name`, which has no NUL, as a quoted identifier.
pub(crate) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
