//! Noticing the changes that fire no trigger.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use cascache_core::Error;
use parking_lot::Mutex;

use super::{WatchDialect, listing::InstalledRule};
use crate::{
    driver::{Texts, fields, malformed},
    log::{Log, of_namespaces},
};

/// How long a stamp is trusted. It leaves out a few rare things, such as which enums a composite
/// type holds.
const MAX_AGE: Duration = Duration::from_secs(60);

/// What the catalog says of the tables that feed some namespaces.
pub(crate) struct Catalog {
    /// The rows of [`WatchDialect::fingerprint`], sorted.
    states: Vec<[Option<String>; 3]>,
    /// Sorted by name.
    rules: Vec<InstalledRule>,
}

/// Two texts that change when a namespace's rows may have changed with no trigger firing.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    /// Releases compare this one in each other's cursors, so how it is made is frozen.
    pub(crate) text: String,
    /// What else the catalog shows. It is saved beside the cursor.
    pub(crate) evidence: String,
}

/// The check of the catalog. Most checks only find that its [stamp](WatchDialect::stamp) is as it
/// was, and give the last result again.
#[derive(Default)]
pub(crate) struct CatalogCheck(Mutex<Option<Known>>);

#[derive(Clone)]
struct Known {
    stamp: Texts,
    namespaces: BTreeSet<String>,
    read_at: Instant,
    catalog: Arc<Catalog>,
}

/// One check: a query, and what its answer is compared with.
pub(crate) struct Question {
    pub(crate) sql: String,
    namespaces: BTreeSet<String>,
    known: Option<Known>,
}

impl CatalogCheck {
    pub(crate) fn question<DB: WatchDialect>(
        &self,
        log: &Log,
        namespaces: &BTreeSet<String>,
    ) -> Question {
        let is_usable =
            |it: &Known| it.namespaces.is_superset(namespaces) && it.read_at.elapsed() < MAX_AGE;
        let known = self.0.lock().clone().filter(is_usable);
        let mut sql = DB::stamp(log);
        // The stamp comes first, so that it is never newer than what it stands for.
        if known.is_none() {
            let filter = of_namespaces::<DB>(namespaces.iter().map(String::as_str));
            sql += &format!("; {}; {}", DB::fingerprint(log, &filter), DB::survey(log, &filter));
        }
        Question { sql, namespaces: namespaces.clone(), known }
    }

    /// It is `None` if the catalog has changed. The next question then reads it.
    pub(crate) fn answer(
        &self,
        Question { namespaces, known, .. }: Question,
        rows: Vec<Texts>,
    ) -> Result<Option<Arc<Catalog>>, Error> {
        let mut rows = rows.into_iter();
        let stamp = rows.next().ok_or_else(malformed)?;
        let known = match known {
            Some(known) => Some(known).filter(|known| known.stamp == stamp),
            None => {
                let catalog = Arc::new(Catalog::new(rows)?);
                Some(Known { stamp, namespaces, read_at: Instant::now(), catalog })
            }
        };
        let catalog = known.as_ref().map(|known| Arc::clone(&known.catalog));
        *self.0.lock() = known;
        Ok(catalog)
    }
}

impl Catalog {
    /// The rows of the fingerprint and of the survey differ in their width.
    fn new(rows: impl Iterator<Item = Texts>) -> Result<Self, Error> {
        let (states, rules): (Vec<_>, Vec<_>) = rows.partition(|row| row.len() == 3);
        let mut states = states.into_iter().map(fields).collect::<Result<Vec<_>, _>>()?;
        let mut rules = rules.into_iter().map(InstalledRule::new).collect::<Result<Vec<_>, _>>()?;
        states.sort_unstable();
        rules.sort_unstable_by(|a, b| a.name().cmp(b.name()));
        Ok(Self { states, rules })
    }

    /// Whether any rule names the namespace.
    pub(crate) fn feeds(&self, namespace: &str) -> bool {
        self.rules.iter().any(|rule| rule.cache() == namespace)
    }

    /// It is an error unless all these rules are installed.
    pub(crate) fn check_has(&self, needed: &[String]) -> Result<(), Error> {
        match needed.iter().find(|name| !self.rules.iter().any(|rule| rule.name() == *name)) {
            Some(name) => Err(Error::config(format!(
                "the rule {name}, which the cache's reads need, has been removed, so nothing is \
                 cached: install the watches of Reads::watches again, or restart"
            ))),
            None => Ok(()),
        }
    }

    /// It is an error if the namespace's rows can change unseen now.
    pub(crate) fn fingerprint(&self, namespace: &str) -> Result<Fingerprint, Error> {
        let rules = self.rules.iter().filter(|rule| rule.cache() == namespace);
        if let Some((rule, fault)) = rules.clone().find_map(|rule| Some((rule, rule.fault()?))) {
            return Err(Error::config(format!(
                "the rule {} on the table {:?} is broken, so nothing is cached: {fault}. Call \
                 install with its watch again, or remove the rule",
                rule.name(),
                rule.table(),
            )));
        }
        let states = self.states.iter();
        let states = states.filter(|[owner, ..]| owner.as_ref().is_none_or(|it| it == namespace));
        Ok(Fingerprint {
            text: digest(states.map(|[.., state]| state.as_deref().unwrap_or_default())),
            evidence: digest(rules.map(|rule| rule.evidence.as_str())),
        })
    }
}

fn digest<'a>(texts: impl Iterator<Item = &'a str>) -> String {
    let mut digest = blake3::Hasher::new();
    for text in texts {
        digest.update(text.as_bytes()).update(b"\0");
    }
    digest.finalize().to_hex()[..32].to_owned()
}
