//! What has been applied to a namespace, and which process applies the rest.
//!
//! A cursor is a statement that stays true: "every change up to here has been invalidated". So any
//! process may save one at any time. The lead only saves work, and nothing relies on it.
//!
//! The columns of a saved cursor are frozen. The evidence that they have no room for is in a second
//! row, whose name ends in `#evidence`. Releases that know nothing of it leave it as it is.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cascache_core::{Error, event::Gap};

use crate::{
    driver::{Texts, fields, is_true, millis},
    log::{Database, LogDialect, Point, Position, of_namespaces},
    watch::Fingerprint,
};

/// How long others leave a namespace to the process that last took the lead.
pub(super) const LEAD: Duration = Duration::from_secs(1);

/// An idle cursor is saved this often, so that the pruning does not overtake it.
const IDLE_SAVE: Duration = Duration::from_secs(10);

/// A cursor that nobody has touched for three retentions, and at least this long, is deleted.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

const EVIDENCE: &str = "#evidence";

#[derive(Clone, Debug)]
pub(super) struct Cursor {
    pub(super) point: Arc<Point>,
    /// What the last check of the catalog found.
    pub(super) fingerprint: Arc<Fingerprint>,
}

impl Cursor {
    /// Why the log cannot lead from here to `later`, if it cannot.
    pub(super) fn gap(&self, later: &Self) -> Option<Gap> {
        let is_altered = self.fingerprint != later.fingerprint;
        self.point.gap(&later.point).or(is_altered.then_some(Gap::Altered))
    }
}

/// A stack's rows among the group's cursors.
#[derive(Debug, Default)]
pub(super) struct Saved {
    era: String,
    fingerprint: String,
    position: Option<Position>,
    /// That of the point, and that of the fingerprint.
    evidence: Option<[String; 2]>,
    is_recent: bool,
    pub(super) is_led_by_another: bool,
}

impl Saved {
    /// Its position, if the log leads from there to `now`. The evidence is not looked at.
    pub(super) fn position(&self, now: &Cursor) -> Result<&Position, Gap> {
        let position = self.position.as_ref().ok_or(Gap::FirstStart)?;
        if self.era != now.point.era || !now.point.position.covers(position) {
            return Err(Gap::Rewound);
        }
        if self.fingerprint == now.fingerprint.text { Ok(position) } else { Err(Gap::Altered) }
    }

    /// Whether its evidence is that of `now`, if any has been saved.
    pub(super) fn agrees_with(&self, now: &Cursor) -> Option<bool> {
        let [point, fingerprint] = self.evidence.as_ref()?;
        Some(*point == now.point.evidence && *fingerprint == now.fingerprint.evidence)
    }

    pub(super) fn needs_saving(&self) -> bool {
        !self.is_recent || self.evidence.is_none()
    }

    /// Reads the result of [`Database::saved_cursors`].
    pub(super) fn by_name(rows: Vec<Texts>) -> Result<HashMap<String, Self>, Error> {
        let mut all = HashMap::<String, Self>::new();
        for row in rows {
            let [name, era, fingerprint, position, is_recent, is_led] = fields(row)?;
            let [name, era, fingerprint] = [name, era, fingerprint].map(Option::unwrap_or_default);
            let position = position.as_deref().and_then(Position::parse);
            if let Some(name) = name.strip_suffix(EVIDENCE).filter(|_| position.is_none()) {
                all.entry(name.to_owned()).or_default().evidence = Some([era, fingerprint]);
                continue;
            }
            let saved = all.entry(name).or_default();
            (saved.era, saved.fingerprint, saved.position) = (era, fingerprint, position);
            (saved.is_recent, saved.is_led_by_another) = (is_true(&is_recent), is_true(&is_led));
        }
        Ok(all)
    }
}

/// The statements on the group's cursors. `me` is this process's name as a leader.
impl<DB: LogDialect> Database<DB> {
    pub(super) fn saved_cursors(&self, names: &[String], me: u32) -> String {
        let evidence: Vec<_> = names.iter().map(|name| format!("{name}{EVIDENCE}")).collect();
        format!(
            "SELECT namespace, era, fingerprint, snapshot, abs({} - saved_at) <= {}, {} \
             FROM {} AS saved WHERE group_name = {} AND {}",
            DB::NOW,
            millis(IDLE_SAVE.min(self.options.retention / 4)),
            led_by_another::<DB>(me),
            self.log.name("cursors"),
            DB::text(&self.options.group),
            of_namespaces::<DB>(names.iter().chain(&evidence).map(String::as_str)),
        )
    }

    /// It takes or renews the lead and returns a row, unless another process has the lead.
    pub(super) fn take_lead(&self, name: &str, me: u32) -> String {
        let until = format!("{} + {}", DB::NOW, millis(LEAD));
        let upsert = self.upsert(["leader", "led_until"], &[(name, [me.to_string(), until])]);
        format!("{upsert} WHERE NOT ({}) RETURNING 1", led_by_another::<DB>(me))
    }

    pub(super) fn save_cursor(&self, name: &str, Cursor { point, fingerprint }: &Cursor) -> String {
        let row = |[era, fingerprint, position]: [&str; 3]| {
            [DB::text(era), DB::text(fingerprint), DB::text(position), DB::NOW.to_owned()]
        };
        let rows = [
            (name, row([&point.era, &fingerprint.text, &point.position.to_string()])),
            (&format!("{name}{EVIDENCE}"), row([&point.evidence, &fingerprint.evidence, ""])),
        ];
        self.upsert(["era", "fingerprint", "snapshot", "saved_at"], &rows)
    }

    /// The rows that an abandoned cursor would need have been pruned, so it is of no more use.
    pub(super) fn delete_abandoned_cursors(&self) -> String {
        let age = self.options.retention.saturating_mul(3).max(ABANDONED_AFTER);
        let limit = format!("{} - {}", DB::NOW, age.as_millis().min(i64::MAX as u128));
        format!(
            "DELETE FROM {} WHERE saved_at < {limit} AND led_until < {limit}",
            self.log.name("cursors")
        )
    }

    fn upsert<const N: usize>(&self, columns: [&str; N], rows: &[(&str, [String; N])]) -> String {
        let group = DB::text(&self.options.group);
        let row = |(name, values): &(&str, [String; N])| {
            format!("({group}, {}, {})", DB::text(name), values.join(", "))
        };
        format!(
            "INSERT INTO {} AS saved (group_name, namespace, {}) VALUES {} \
             ON CONFLICT (group_name, namespace) DO UPDATE SET {}",
            self.log.name("cursors"),
            columns.join(", "),
            rows.iter().map(row).collect::<Vec<_>>().join(", "),
            columns.map(|name| format!("{name} = excluded.{name}")).join(", "),
        )
    }
}

/// A lead that ends too far ahead was taken before the clock was set back, and does not count.
fn led_by_another<DB: LogDialect>(me: u32) -> String {
    let (now, longest) = (DB::NOW, millis(2 * LEAD));
    format!("saved.leader <> {me} AND saved.led_until - {now} BETWEEN 1 AND {longest}")
}
