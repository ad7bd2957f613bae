mod contents;
mod honesty;
mod legibility;

use pmbench_schema::{ConfigSource, Run, Status};

use super::*;
use crate::summary::tests::{inputs, run};

fn configured(runs: Vec<Run>, config: &str) -> Figures {
    let options =
        Options::read(&ConfigSource { text: config.into(), ..Default::default() }).unwrap();
    let inputs = inputs(runs);
    Figures::new(&inputs, &Summary::new(&inputs.sources).unwrap(), &options.figures).unwrap()
}

fn figures(runs: Vec<Run>) -> Vec<Figure> {
    configured(runs, "report.figures = 'efficiency'").all
}

fn texts(figure: &Figure) -> Vec<String> {
    draw::lay_out(&figure.sheet()).labels().map(|label| label.text.clone()).collect()
}

/// Every load on every target, twice, with all four metrics.
fn sweep(targets: &[String], placements: &[&str], jobs: &[u32], sizes: &[u64]) -> Vec<Run> {
    let mut runs = Vec::new();
    for (index, target) in (1..).zip(targets) {
        for numa in placements {
            for (&numjobs, &bs) in jobs.iter().flat_map(|j| sizes.iter().map(move |bs| (j, bs))) {
                for noise in [1.0, 1.02] {
                    let bandwidth = f64::from(index * numjobs).sqrt() * noise;
                    runs.push(Run {
                        numa: (*numa).into(),
                        bs_bytes: Some(bs),
                        energy_domain: Some("rapl".into()),
                        power_w: Some(100.0 + bandwidth),
                        energy_j_per_gib: Some(3000.0 / bandwidth.powi(3)),
                        idle_power_w: Some(90.0),
                        cpu_seconds: Some(10.0),
                        cpu_user_seconds: Some(2.0),
                        cpu_system_seconds: Some(7.0),
                        cpu_irq_seconds: Some(1.0),
                        lat_p50_ns: Some(900 * u64::from(numjobs)),
                        ..run(target, numjobs, bandwidth)
                    });
                }
            }
        }
    }
    runs
}

/// The one figure of a `[[figure]]` with these `keys`.
fn asked(runs: Vec<Run>, keys: &str) -> Figure {
    let mut figures = configured(runs, &format!("[[figure]]\n{keys}"));
    assert_eq!((figures.all.len(), &figures.warnings[..]), (1, &[][..]));
    figures.all.remove(0)
}

fn legend(figure: &Figure) -> Vec<String> {
    figure.sheet().legend.into_iter().map(|entry| entry.label).collect()
}

/// Of each curve in the first panel.
fn readings(figure: &Figure) -> Vec<Vec<Option<draw::Reading>>> {
    figure.panels[0]
        .curves
        .iter()
        .map(|curve| curve.dots.iter().map(|dot| dot.y).collect())
        .collect()
}

/// One run of `target` with one job for each of `bandwidths`.
fn repeated(target: &str, bandwidths: &[f64]) -> Vec<Run> {
    bandwidths.iter().map(|&bandwidth| run(target, 1, bandwidth)).collect()
}

fn names(count: usize, stem: &str) -> Vec<String> {
    (0..count).map(|index| format!("{stem}{index}")).collect()
}
