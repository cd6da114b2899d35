//! What has been applied to a namespace, and which process applies the rest.
//!
//! A cursor is a statement that stays true: "every change up to here has been invalidated". So any
//! process may save one at any time. The lead only saves work, and nothing relies on it.

use std::{collections::HashMap, time::Duration};

use cascache_core::{Error, event::Gap};

use super::{
    database::{Database, millis},
    log::{fields, is_true, malformed, of_namespaces},
    position::Position,
};
use crate::Dialect;

/// How long others leave a namespace to the process that last took the lead.
pub(super) const LEAD: Duration = Duration::from_secs(1);

/// An idle cursor is saved this often, so that the pruning does not overtake it.
const IDLE_SAVE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Cursor {
    pub(super) era: String,
    /// What the last audit of the namespace's tables found.
    pub(super) fingerprint: String,
    pub(super) position: Position,
}

impl Cursor {
    /// Why the log cannot lead from here to `now`, if it cannot.
    pub(super) fn gap(&self, now: &Status, fingerprint: Option<&str>) -> Option<Gap> {
        if self.era != now.era || !now.position.covers(&self.position) {
            return Some(Gap::Rewound);
        }
        fingerprint.is_some_and(|found| found != self.fingerprint).then_some(Gap::Altered)
    }
}

/// The database at one moment.
pub(super) struct Status {
    pub(super) era: String,
    pub(super) position: Position,
    pub(super) saved: HashMap<String, Saved>,
}

/// A stack's row among the group's cursors.
pub(super) struct Saved {
    pub(super) cursor: Option<Cursor>,
    pub(super) is_old: bool,
    pub(super) is_led_by_another: bool,
}

impl<DB: Dialect> Database<DB> {
    /// The present position, and the saved cursors of these names, as the process `me` sees it.
    pub(super) async fn status(&self, names: &[&str], me: u32) -> Result<Status, Error> {
        let (log, now) = (&self.log, DB::NOW);
        let idle = millis(IDLE_SAVE.min(self.options.retention / 4));
        let query = format!(
            "SELECT {}, {}, namespace, era, fingerprint, snapshot, abs({now} - saved_at) > {idle}, \
             {} FROM (SELECT 1) AS one LEFT JOIN {} AS saved ON group_name = {} AND {}",
            DB::era(log),
            DB::position(log),
            led_by_another::<DB>(me),
            log.name("cursors"),
            DB::text(&self.options.group),
            of_namespaces::<DB>(names.iter().copied()),
        );
        let (mut present, mut saved) = (None, HashMap::new());
        for row in self.read(query).await? {
            let [now_era, now_at, namespace, era, fingerprint, at, is_old, is_led] = fields(row)?;
            present = now_era.zip(now_at.as_deref().and_then(Position::parse));
            let parts = era.zip(fingerprint).zip(at.as_deref().and_then(Position::parse));
            let cursor =
                parts.map(|((era, fingerprint), position)| Cursor { era, fingerprint, position });
            if let Some(namespace) = namespace {
                let (is_old, is_led_by_another) = (is_true(&is_old), is_true(&is_led));
                saved.insert(namespace, Saved { cursor, is_old, is_led_by_another });
            }
        }
        let (era, position) = present.ok_or_else(malformed)?;
        Ok(Status { era, position, saved })
    }

    /// Takes or renews the lead, unless another process has it.
    pub(super) async fn lead(&self, name: &str, me: u32) -> Result<bool, Error> {
        let until = format!("{} + {}", DB::NOW, millis(LEAD));
        let upsert = self.upsert(name, &[("leader", me.to_string()), ("led_until", until)]);
        let statement = format!("{upsert} WHERE NOT ({}) RETURNING 1", led_by_another::<DB>(me));
        Ok(!self.write(statement).await?.is_empty())
    }

    pub(super) async fn save(&self, name: &str, cursor: &Cursor) -> Result<(), Error> {
        let columns = [
            ("era", DB::text(&cursor.era)),
            ("fingerprint", DB::text(&cursor.fingerprint)),
            ("snapshot", DB::text(&cursor.position.to_string())),
            ("saved_at", DB::NOW.to_owned()),
        ];
        self.write(self.upsert(name, &columns)).await.map(drop)
    }

    fn upsert(&self, cursor_name: &str, columns: &[(&str, String)]) -> String {
        let list = |item: fn(&(&str, String)) -> String| {
            columns.iter().map(item).collect::<Vec<_>>().join(", ")
        };
        format!(
            "INSERT INTO {} AS saved (group_name, namespace, {}) VALUES ({}, {}, {}) \
             ON CONFLICT (group_name, namespace) DO UPDATE SET {}",
            self.log.name("cursors"),
            list(|(name, _)| (*name).to_owned()),
            DB::text(&self.options.group),
            DB::text(cursor_name),
            list(|(_, value)| value.clone()),
            list(|(name, _)| format!("{name} = excluded.{name}")),
        )
    }
}

/// A lead that ends too far ahead was taken before the clock was set back, and does not count.
fn led_by_another<DB: Dialect>(me: u32) -> String {
    let (now, longest) = (DB::NOW, millis(2 * LEAD));
    format!("saved.leader <> {me} AND saved.led_until - {now} BETWEEN 1 AND {longest}")
}
