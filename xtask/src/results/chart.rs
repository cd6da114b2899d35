//! The chart of every comparison with a target.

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

pub(super) fn draw(ratios: &[Ratio]) -> String {
    let bottom = TOP + ROW * ratios.len() as f64;
    let mut svg = Svg::new(WIDTH, bottom + 16.0, "Speed as a multiple of each baseline's");
    let legend = "Right of 1x is faster. A black tick is the target; an orange bar misses it.";
    svg.text((16.0, 48.0), "start", legend);
    for doublings in -DOUBLINGS..=DOUBLINGS {
        let (x, factor) = (PAR + DOUBLING * f64::from(doublings), 1 << doublings.abs());
        svg.line(&[(x, TOP), (x, bottom)], if doublings == 0 { INK } else { GRID }, 1.0);
        let label = if doublings < 0 { format!("1/{factor}") } else { format!("{factor}x") };
        svg.text((x, TOP - 8.0), "middle", &label);
    }
    for (row, ratio) in ratios.iter().enumerate() {
        let y = TOP + ROW * (row as f64 + 0.5);
        let (end, target) = (position(ratio.speed), position(ratio.target));
        svg.text((16.0, y + 4.0), "start", &format!("{} vs {}", ratio.work, ratio.against));
        svg.line(&[(PAR, y), (end, y)], if ratio.holds { BLUE } else { ORANGE }, 12.0);
        svg.line(&[(target, y - 9.0), (target, y + 9.0)], INK, 2.5);
        svg.text((WIDTH - 16.0, y + 4.0), "end", &format!("{:.2}x", ratio.speed));
    }
    svg.finish()
}

fn position(speed: f64) -> f64 {
    PAR + DOUBLING * speed.log2().clamp(f64::from(-DOUBLINGS), f64::from(DOUBLINGS))
}
