//! Finds the highest rate that a service sustains, one try at a time.

/// The search goes no lower, and calls a failure here a rate of 0.
const FLOOR: f64 = 1000.0;
const WIDEST_STEP: f64 = 1.5;
const FINEST_STEP: f64 = 1.04;

/// A rate that rises after each success and falls after each failure, so that it comes to hover at
/// the limit. No try is final: one that a hiccup of the machine spoils is made good by later ones.
#[derive(Clone, Debug)]
pub struct Staircase {
    rate: f64,
    ceiling: f64,
    step: f64,
    /// The last outcome, and how many tries in a row have had it.
    streak: Option<(bool, u32)>,
}

impl Staircase {
    /// Starts at `first`, and never passes `ceiling`.
    pub fn new(first: u64, ceiling: u64) -> Self {
        let rate = first.min(ceiling) as f64;
        Self { rate, ceiling: ceiling as f64, step: WIDEST_STEP, streak: None }
    }

    /// The rate to try next.
    pub fn rate(&self) -> u64 {
        self.rate as u64
    }

    /// Takes the outcome of a try, and returns its estimate of the limit: the rate if it was
    /// sustained, and else the next one down.
    pub fn record(&mut self, sustained: bool) -> f64 {
        let streak = match self.streak {
            Some((last, length)) if last == sustained => length + 1,
            Some(_) => {
                self.step = self.step.sqrt().max(FINEST_STEP);
                1
            }
            None => 1,
        };
        if streak > 2 {
            self.step = self.step.powi(2).min(WIDEST_STEP);
        }
        self.streak = Some((sustained, streak));
        let tried = self.rate;
        let next = if sustained { tried * self.step } else { tried / self.step };
        self.rate = next.max(FLOOR).min(self.ceiling);
        match sustained {
            true => tried,
            false if tried <= FLOOR => 0.0,
            false => self.rate,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::statistics::Summary;

    /// The median estimate of tries 10 to 18, if the try numbered `spoiled` fails at any rate.
    fn search(limit: u64, spoiled: Option<usize>) -> u64 {
        let mut stairs = Staircase::new(20_000, 500_000);
        let each = |at| stairs.record(stairs.rate() <= limit && spoiled != Some(at));
        let estimates: Vec<_> = (0..18).map(each).collect();
        Summary::of(estimates[9..].iter().copied()).median as u64
    }

    #[test]
    fn the_search_ends_just_below_the_limit() {
        for limit in [3000, 20_000, 77_777, 300_000] {
            assert!((limit * 95 / 100..=limit).contains(&search(limit, None)), "{limit}");
        }
        assert_eq!(search(0, None), 0);
        assert_eq!(search(u64::MAX, None), 500_000);
    }

    #[test]
    fn one_spoiled_try_does_not_decide_it() {
        for spoiled in 0..18 {
            assert!((70_000..=77_777).contains(&search(77_777, Some(spoiled))), "{spoiled}");
        }
    }
}
