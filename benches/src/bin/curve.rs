//! Prints the library's early-refresh curve for `cargo xtask plot`: the share of the window that
//! has passed and the chance of a reload, a point a line.

use std::time::Duration;

fn main() {
    let window = Duration::from_secs(100);
    for passed in -20..=100 {
        let remaining = Duration::from_secs(100_i64.abs_diff(passed));
        println!("{} {}", passed as f64 / 100.0, cascache::refresh_probability(remaining, window));
    }
}
