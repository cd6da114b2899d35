//! The tables on memory, which are the same in process and in Redis.

use anyhow::Result;

use crate::{
    measure::Plan,
    table::{Table, Target},
    units::{count, digits, size},
};

/// Ten times the keys may take this many times the memory: hash tables grow in steps.
pub const LINEAR: Target = Target::AtMost(12.5);
const FLAT: Target = Target::AtMost(1.1);

/// Bytes an entry at two sizes. `weigh` gives cascache's total for so many keys, then the baseline's.
pub fn per_entry(
    plan: &Plan,
    baseline: &str,
    mut weigh: impl FnMut(usize) -> Result<[f64; 2]>,
) -> Result<Table> {
    let few = if plan.quick { 10_000 } else { 100_000 };
    let mut table =
        Table::new(&["keys", "an entry", baseline, "overhead", "growth", "target", "holds"]);
    let mut smaller = None;
    for keys in [few, 10 * few] {
        let [ours, theirs] = weigh(keys)?;
        let growth = smaller.replace(ours).map(|smaller| ours / smaller);
        let target = if growth.is_some() { LINEAR } else { Target::None };
        let each = |bytes| size(bytes / keys as f64);
        table.row(&[
            &count(keys),
            &each(ours),
            &each(theirs),
            &each(ours - theirs),
            &growth.map(times).unwrap_or_default(),
            &target,
            &target.verdict(growth.unwrap_or_default()),
        ]);
    }
    Ok(table)
}

/// A table for [`churn_row`].
pub fn churn_table(keys: usize) -> Table {
    let [first, second] = [keys, 2 * keys].map(|keys| format!("after {} keys", count(keys)));
    Table::new(&["each new key gets", &first, &second, "growth", "target", "holds"])
}

/// Adds the memory in use after some distinct keys, and after as many again.
pub fn churn_row(table: &mut Table, work: &str, first: f64, second: f64) {
    growth_row(table, work, [first, second], FLAT);
}

/// Adds two sizes, their ratio, and whether it meets `target`.
pub fn growth_row(table: &mut Table, work: &str, [first, second]: [f64; 2], target: Target) {
    let growth = second / first;
    table.row(&[
        &work,
        &size(first),
        &size(second),
        &times(growth),
        &target,
        &target.verdict(growth),
    ]);
}

fn times(ratio: f64) -> String {
    digits(ratio) + "x"
}
