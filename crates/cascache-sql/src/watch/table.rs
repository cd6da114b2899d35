//! A watched table as the catalog has it, and whether a rule can name its keys.

use cascache_core::Error;

use super::{
    declaration::refusal,
    form::Form,
    rule::{Field, Rule},
};

/// A table that triggers can cover.
#[derive(Debug)]
pub struct Table {
    pub(crate) schema: String,
    pub(crate) name: String,
    pub(crate) columns: Vec<Column>,
    /// Whether logical replication publishes the log of its database.
    pub(crate) is_log_published: bool,
}

#[derive(Debug)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) type_name: String,
    /// It has none if its text follows the writer's session, or differs between equal values.
    pub(crate) spelling: Option<Spelling>,
    pub(crate) form: Form,
    pub(crate) is_array: bool,
    /// Whether its collation equates different texts, as one that ignores case does.
    pub(crate) folds: bool,
    /// Whether it is computed only when it is read, so that a trigger sees `NULL`.
    pub(crate) is_hidden_from_triggers: bool,
}

/// How a value is written in a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Spelling {
    /// As the database casts it to text.
    Text,
    /// The same, but a blob of 16 bytes is a UUID.
    TextOrUuid,
    /// `true` or `false`, where the database stores a number.
    Boolean,
    /// `2024-02-29`.
    Date,
    /// Two lower-case hexadecimal digits for each byte.
    Bytes,
}

impl Spelling {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::TextOrUuid => "text or uuid",
            Self::Boolean => "boolean",
            Self::Date => "date",
            Self::Bytes => "bytes",
        }
    }
}

impl Table {
    pub(crate) fn column(&self, name: &str) -> Result<&Column, Error> {
        self.columns.iter().find(|column| column.name == name).ok_or_else(|| {
            let known: Vec<_> = self.columns.iter().map(|column| &column.name).collect();
            refusal(&self.name, &format!("it has no column {name:?}, only {known:?}"))
        })
    }

    /// Refuses a rule that could not name its keys, and returns the risks of one that can.
    pub(super) fn check(&self, rule: &Rule) -> Result<Vec<String>, Error> {
        let refuse = |fault: String| Err(refusal(&self.name, &fault));
        for name in rule.key_columns().into_iter().chain(rule.counted_columns()) {
            if self.column(name)?.is_hidden_from_triggers {
                return refuse(format!(
                    "the column {name:?} is virtual, so a trigger cannot read it: make it STORED, \
                     or name the columns that it is computed from"
                ));
            }
        }
        let mut risks = Vec::new();
        for field in &rule.fields {
            let Field::Column(name) = field else {
                risks.extend(has_subquery(&field.value("")).then(|| SUBQUERY.to_owned()));
                continue;
            };
            let Column { type_name, spelling, folds, .. } = self.column(name)?;
            if spelling.is_none() {
                return refuse(format!(
                    "the column {name:?} has the type {type_name:?}, whose text may differ from a \
                     key's: spell it with Watch::expression"
                ));
            }
            if *folds {
                let fault = format!(
                    "the collation of the column {name:?} equates different texts, so a lookup by \
                     \"Ada\" would outlive a change to \"ada\": fold the case with \
                     Watch::expression, and spell your keys in the same way"
                );
                if rule.is_exact {
                    return refuse(fault);
                }
                risks.push(fault);
            }
        }
        Ok(risks)
    }
}

const SUBQUERY: &str = "an expression has a subquery. If that reads another table, a key can be \
                        missed while both tables are written: declare those rows with Reads::rows";

fn has_subquery(sql: &str) -> bool {
    let mut words = sql.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    ["select", "from"].iter().all(|wanted| words.any(|word| word.eq_ignore_ascii_case(wanted)))
}
