//! Checking a declaration against the catalog, and installing its watches.

use cascache_core::Error;

use super::{Reads, matcher::Matcher, read::Read};
use crate::{
    log::Database,
    watch::{Column, Form, Outdated, Table, WatchDialect, refusal},
};

/// A declaration whose watches are in place.
pub(crate) struct Installed<V> {
    matchers: Vec<Matcher<V>>,
    pub(crate) digest: u32,
    /// The names of its rules.
    pub(crate) rules: Vec<String>,
}

impl<V> Reads<V> {
    /// Every line is checked before the first is installed, so that a mistake changes nothing.
    pub(crate) async fn install_in<DB: WatchDialect>(
        self,
        database: &Database<DB>,
        namespace: &str,
    ) -> Result<Installed<V>, Error> {
        if let Some(fault) = self.fault() {
            return Err(Error::config(format!("cannot use the reads of {namespace:?}: {fault}")));
        }
        let (watches, digest) = (self.watches(namespace), self.digest());
        let (mut matchers, mut rules) = (Vec::new(), Vec::new());
        for (read, watch) in self.reads.into_iter().zip(&watches) {
            let (table, names) = database.find_table(watch).await?;
            let forms = read.forms(&table)?;
            matchers.push(Matcher::new(read, forms));
            rules.extend(names);
        }
        // Writing the triggers' SQL finds the few faults that are left.
        database.migration(&watches).await?;
        for watch in &watches {
            database.install(watch, Outdated::Keep).await?;
        }
        Ok(Installed { matchers, digest, rules })
    }

    /// The order of the lines does not count.
    fn digest(&self) -> u32 {
        let mut lines: Vec<_> = self.reads.iter().map(Read::describe).collect();
        lines.sort_unstable();
        let mut digest = [0; 4];
        blake3::Hasher::new().update(lines.join("\0").as_bytes()).finalize_xof().fill(&mut digest);
        u32::from_be_bytes(digest)
    }
}

impl<V> Read<V> {
    /// A watch would refuse the same columns, but with a cure that a declaration lacks.
    fn forms(&self, table: &Table) -> Result<Vec<Form>, Error> {
        let form = |name: &String| {
            let Column { type_name, spelling, form, folds, .. } = table.column(name)?;
            let fault = match (spelling, folds) {
                (None, _) => format!(
                    "the column {name:?} has the type {type_name:?}, whose equal values may have \
                     different texts: match a generated column of text or integers, or call any_row"
                ),
                (_, true) => format!(
                    "the collation of the column {name:?} equates different texts, so a lookup by \
                     \"Ada\" would outlive a change to \"ada\": match a generated column that has \
                     the lower case and a plain collation, and put your keys in lower case"
                ),
                _ => return Ok(*form),
            };
            Err(refusal(&table.name, &fault))
        };
        self.columns.iter().map(form).collect()
    }
}

impl<V> Installed<V> {
    /// The tags of an entry, or the warning that says why no trigger could end it. With no value,
    /// they are those that come from the key alone.
    pub(crate) fn tags(&self, key: &str, value: Option<&V>) -> Result<Vec<String>, &'static str> {
        let mut tags = Vec::new();
        self.matchers.iter().try_for_each(|matcher| matcher.add_tags(key, value, &mut tags))?;
        Ok(tags)
    }
}
