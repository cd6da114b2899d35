//! `cargo xtask plot`.

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use crate::{
    results,
    svg::{BLUE, GRID, INK, Point, Svg},
};

const CURVE: &str = "docs/refresh-curve.svg";

pub(crate) fn run(sh: &Shell) -> Result<()> {
    // The points come from a program of their own, so that xtask builds without the library.
    let points = cmd!(sh, "cargo run --release --package cascache-benches --bin curve").read()?;
    let point = |line: &str| {
        let (passed, chance) = line.split_once(' ')?;
        Some((passed.parse().ok()?, chance.parse().ok()?))
    };
    let points: Option<Vec<_>> = points.lines().map(point).collect();
    sh.write_file(CURVE, draw(&points.context("the curve's points are unreadable")?))?;
    results::redraw(sh)
}

/// A point is the share of the window that has passed, and the chance of a reload.
fn draw(points: &[Point]) -> String {
    let place = |(passed, chance): Point| (150.0 + 450.0 * passed, 290.0 - 230.0 * chance);
    let left = points.first().map_or(0.0, |point| point.0);
    let mut svg = Svg::new(640.0, 350.0, "The chance that a read refreshes early");
    for (share, time_left) in [
        (0.0, "w: it opens"),
        (0.25, "0.75 w"),
        (0.5, "0.5 w"),
        (0.75, "0.25 w"),
        (1.0, "0: expiry"),
    ] {
        let (foot, side) = (place((share, 0.0)), place((left, share)));
        svg.line(&[foot, place((share, 1.0))], GRID, 1.0);
        svg.line(&[side, place((1.0, share))], if share == 0.0 { INK } else { GRID }, 1.0);
        svg.text((foot.0, foot.1 + 20.0), "middle", time_left);
        svg.text((side.0 - 8.0, side.1 + 4.0), "end", &format!("{}%", 100.0 * share));
    }
    svg.text((375.0, 335.0), "middle", "time left before the TTL ends, for a window of w");
    svg.line(&points.iter().copied().map(place).collect::<Vec<_>>(), BLUE, 2.5);
    svg.finish()
}
