//! Numbers as people read them.

/// Nanoseconds, to three digits in a fitting unit.
pub fn time(nanos: f64) -> String {
    scaled(nanos, [" ns", " µs", " ms", " s"])
}

/// A rate, to three digits.
pub fn rate(per_second: f64) -> String {
    scaled(per_second, ["/s", "k/s", "M/s", "G/s"])
}

/// Bytes, to three digits in a fitting unit.
pub fn size(bytes: f64) -> String {
    scaled(bytes, [" B", " kB", " MB", " GB"])
}

/// A share of 1, in percent.
pub fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}

/// A whole number with its thousands set apart.
pub fn count(number: usize) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", count(thousands), number % 1000),
    }
}

/// `1 caller` or `64 callers`.
pub fn several(number: usize, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Three digits, or two decimals below 1.
pub fn digits(number: f64) -> String {
    let decimals = [99.95, 9.995].into_iter().filter(|&limit| number.abs() < limit).count();
    format!("{number:.decimals$}")
}

fn scaled(mut number: f64, units: [&str; 4]) -> String {
    let mut unit = 0;
    while number.abs() >= 999.5 && unit + 1 < units.len() {
        number /= 1000.0;
        unit += 1;
    }
    digits(number) + units[unit]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        let shown = [7.25, 999.6, 12_345.0, 2e12].map(time);
        assert_eq!(shown, ["7.25 ns", "1.00 µs", "12.3 µs", "2000 s"]);
        assert_eq!(count(1_002_030), "1,002,030");
    }
}
