//! Medians, and how sure they are.

fn sorted(samples: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut sorted = Vec::from_iter(samples);
    sorted.sort_by(f64::total_cmp);
    sorted
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let sorted = sorted(samples);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

/// Two of the samples, between which the true median lies with a confidence of at least 95%, whatever their
/// distribution. `None` for fewer than six.
pub fn interval(samples: impl IntoIterator<Item = f64>) -> Option<(f64, f64)> {
    let sorted = sorted(samples);
    let count = sorted.len();
    // Each sample is below the median with the chance of a coin.
    let (mut exactly, mut at_most) = (0.5_f64.powi(count as i32), 0.0);
    let unlikely = (0..count).take_while(|below| {
        at_most += exactly;
        exactly *= (count - below) as f64 / (below + 1) as f64;
        at_most <= 0.025
    });
    unlikely.last().map(|rank| (sorted[rank], sorted[count - 1 - rank]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_median_of_unsorted_samples() {
        assert_eq!([median([4.0, 1.0, 2.0, 3.0]), median([3.0, 9.0, 1.0])], [2.5, 3.0]);
    }

    #[test]
    fn the_interval_has_the_ranks_of_the_sign_tests_tables() {
        let ranks = |count| interval((1..=count).rev().map(f64::from));
        assert_eq!([5, 6, 24].map(ranks), [None, Some((1.0, 6.0)), Some((7.0, 18.0))]);
    }
}
