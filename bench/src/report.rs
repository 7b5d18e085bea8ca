//! Medians and ratios.

use std::time::Instant;

use anyhow::Result;

/// Runs `round`, which measures each contender once, several times. Returns each one's median.
pub(crate) async fn medians<const N: usize>(
    rounds: usize,
    mut round: impl AsyncFnMut() -> Result<[f64; N]>,
) -> Result<[f64; N]> {
    let mut results = Vec::new();
    for _ in 0..rounds {
        results.push(round().await?);
    }
    Ok(std::array::from_fn(|at| percentile(results.iter().map(|round| round[at]).collect(), 0.5)))
}

pub(crate) fn percentile(mut samples: Vec<f64>, share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get((samples.len() as f64 * share) as usize).copied().unwrap_or(f64::NAN)
}

pub(crate) async fn seconds<T>(work: impl Future<Output = Result<T>>) -> Result<f64> {
    let began = Instant::now();
    work.await.map(|_| began.elapsed().as_secs_f64())
}

pub(crate) fn header() {
    println!("| work | nearcopy | beside | ratio |\n|---|---|---|---|");
}

pub(crate) fn row(work: &str, unit: &str, ours: f64, (peer, theirs): (&str, f64)) {
    let [ours, theirs, ratio] = [ours, theirs, ours / theirs].map(figure);
    println!("| {work} | {ours} {unit} | {peer}, {theirs} {unit} | {ratio} |");
}

/// Three significant digits, or all that are before the point.
fn figure(number: f64) -> String {
    let text = format!("{number:.*}", (2.0 - number.log10().floor()).clamp(0.0, 6.0) as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}
