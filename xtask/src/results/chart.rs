//! The chart of the comparisons that most users ask about.

use super::page::Ratio;
use crate::svg::{BLUE, GRID, INK, ORANGE, Svg};

const WIDTH: f64 = 920.0;
const TOP: f64 = 84.0;
const ROW: f64 = 22.0;
/// Where a bar begins: the baseline's own speed.
const PAR: f64 = 660.0;
/// The axis runs this many doublings each way.
const DOUBLINGS: i32 = 4;
const DOUBLING: f64 = 46.0;

/// The work and the baseline of each bar, as the page's tables name them.
const BARS: &[(&str, &str)] = &[
    ("in-memory get, 1 thread", "quick_cache"),
    ("in-memory get, 1 thread", "moka"),
    ("leased get, 1 thread", "quick_cache"),
    ("Redis get, 1 caller", "plain GET"),
    ("Redis get, 64 callers", "plain GET"),
    ("Redis get, 512 callers", "plain GET"),
    ("Redis get, even keys, 64 callers", "redis-rs GET"),
    ("Redis get, 1 ms away, 64 callers, p50", "plain GET, p50"),
    ("Redis 32-key hit, small", "plain MGET"),
    ("Redis miss, fill, invalidate, 64 callers", "plain GET, SET, DEL"),
    ("invalidate, 3 leased replicas", "plain DEL"),
    ("source.commit, 1 writer", "commit, then invalidate, 1 writer"),
    ("p50, cascache on Redis", "cache-aside"),
    ("p50, cascache, leased", "cache-aside"),
    ("p50, cascache, SqlSource", "cache-aside"),
];

pub(super) fn draw(all: &[Ratio]) -> String {
    let ratios: Vec<_> = BARS.iter().filter_map(|bar| find(all, bar)).collect();
    let bottom = TOP + ROW * ratios.len() as f64;
    let mut svg = Svg::new(WIDTH, bottom + 16.0, "Speed as a multiple of each baseline's");
    svg.text((16.0, 48.0), "start", "Right of 1x is faster. No baseline has the guarantee.");
    for doublings in -DOUBLINGS..=DOUBLINGS {
        let (x, factor) = (PAR + DOUBLING * f64::from(doublings), 1 << doublings.abs());
        svg.line(&[(x, TOP), (x, bottom)], if doublings == 0 { INK } else { GRID }, 1.0);
        let label = if doublings < 0 { format!("1/{factor}") } else { format!("{factor}x") };
        svg.text((x, TOP - 8.0), "middle", &label);
    }
    for (row, ratio) in ratios.iter().enumerate() {
        let y = TOP + ROW * (row as f64 + 0.5);
        let colour = if ratio.speed >= 1.0 { BLUE } else { ORANGE };
        svg.text((16.0, y + 4.0), "start", &format!("{} vs {}", ratio.work, ratio.against));
        svg.line(&[(PAR, y), (position(ratio.speed), y)], colour, 12.0);
        svg.text((WIDTH - 16.0, y + 4.0), "end", &format!("{:.2}x", ratio.speed));
    }
    svg.finish()
}

fn find<'a>(all: &'a [Ratio], (work, against): &(&str, &str)) -> Option<&'a Ratio> {
    all.iter().find(|ratio| ratio.work == *work && ratio.against == *against)
}

fn position(speed: f64) -> f64 {
    PAR + DOUBLING * speed.log2().clamp(f64::from(-DOUBLINGS), f64::from(DOUBLINGS))
}

#[cfg(test)]
mod tests {
    use super::{super::page::ratios, *};

    #[test]
    fn the_page_has_a_row_for_every_bar() {
        let all = ratios(include_str!("../../../docs/benchmarks.md"));
        BARS.iter().for_each(|bar| assert!(find(&all, bar).is_some(), "{bar:?}"));
    }
}
