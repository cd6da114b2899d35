//! Skewed choices.

/// The skew of every trace.
const EXPONENT: f64 = 0.99;

/// Picks id `n` in proportion to `1 / (n + 1)^0.99`.
#[derive(Debug)]
pub struct Zipf {
    running_totals: Vec<f64>,
}

impl Zipf {
    /// Over the ids below `len`, which is at least 1.
    pub fn new(len: usize) -> Self {
        let totals = (1..=len).scan(0.0, |total, rank| {
            *total += (rank as f64).powf(-EXPONENT);
            Some(*total)
        });
        Self { running_totals: totals.collect() }
    }

    /// The next id.
    pub fn pick(&self, random: &mut fastrand::Rng) -> usize {
        let point = random.f64() * self.running_totals[self.running_totals.len() - 1];
        self.running_totals.partition_point(|&total| total < point)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn ids_come_in_proportion_to_their_weights() {
        let (zipf, mut random) = (super::Zipf::new(3), fastrand::Rng::with_seed(1));
        let mut counts = [0_u32; 3];
        (0..100_000).for_each(|_| counts[zipf.pick(&mut random)] += 1);
        for (count, expected) in counts.into_iter().zip([54_335, 27_356, 18_311]) {
            assert!(count.abs_diff(expected) < 1000, "{counts:?}");
        }
    }
}
