//! Quantiles and spread.

/// The least sample that `share` of the samples do not exceed. NaN if there are none.
pub fn quantile(samples: &mut [f64], share: f64) -> f64 {
    if samples.is_empty() {
        return f64::NAN;
    }
    let rank = (share * samples.len() as f64).ceil() as usize;
    *samples.select_nth_unstable_by(rank.clamp(1, samples.len()) - 1, f64::total_cmp).1
}

/// The middle of some samples, and how widely they scatter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    /// The median.
    pub median: f64,
    /// Half the distance between the quartiles, as a share of the median.
    pub spread: f64,
}

impl Summary {
    /// Summarizes `samples`.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut samples: Vec<_> = samples.into_iter().collect();
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(&mut samples, share));
        Self { median, spread: (high - low) / 2.0 / median }
    }

    /// The median in `unit`, and the spread in percent.
    pub fn show(self, unit: impl Fn(f64) -> String) -> String {
        format!("{} ±{:.0}%", unit(self.median), self.spread * 100.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_the_sample_of_the_nearest_rank() {
        let mut samples: Vec<_> = (1..=200).rev().map(f64::from).collect();
        let found = [0.0, 0.5, 0.99, 1.0].map(|share| quantile(&mut samples, share));
        assert_eq!(found, [1.0, 100.0, 198.0, 200.0]);
        assert!(quantile(&mut [], 0.5).is_nan());
    }

    #[test]
    fn an_outlier_moves_neither_the_median_nor_the_spread() {
        let summary = Summary::of([11.0, 9000.0, 10.0, 8.0, 9.0]);
        assert_eq!(summary, Summary { median: 10.0, spread: 0.1 });
    }
}
