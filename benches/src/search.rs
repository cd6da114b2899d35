//! Finds the highest rate that a service sustains.

use anyhow::Result;

/// The search gives up below this rate.
const FLOOR: usize = 1000;

/// Doubles the rate from `first` until one fails, then halves the gap until it is within 5%.
/// Gives 0 if no rate is sustained, and `ceiling` at most.
pub fn highest_rate(
    first: usize,
    ceiling: usize,
    mut sustains: impl FnMut(usize) -> Result<bool>,
) -> Result<usize> {
    let (mut good, mut bad, mut next) = (0, None, first.min(ceiling));
    loop {
        if sustains(next)? {
            good = next;
        } else {
            bad = Some(next);
        }
        next = match bad {
            None if good < ceiling => (2 * good).min(ceiling),
            Some(bad) if bad > FLOOR && bad - good > good / 20 => good.midpoint(bad),
            _ => return Ok(good),
        };
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_search_ends_just_below_the_limit() {
        let search =
            |limit| super::highest_rate(20_000, 500_000, |rate| Ok(rate <= limit)).unwrap();
        for limit in [3000, 20_000, 77_777, 499_999] {
            assert!((limit * 95 / 100..=limit).contains(&search(limit)), "{limit}");
        }
        assert_eq!(search(0), 0);
        assert_eq!(search(usize::MAX), 500_000);
    }
}
