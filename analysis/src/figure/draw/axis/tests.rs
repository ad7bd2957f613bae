use super::swept::grows_geometrically;
use super::*;
use crate::options::AxisOptions;

fn axis(values: &[f64], stored_unit: &str, options: &AxisOptions) -> Axis {
    let readings = values.iter().copied().map(Reading::exact).collect();
    let quantity = Quantity { name: "Y", stored_unit, readings, levels: Vec::new() };
    let axis = Axis::measured(&quantity, options);
    assert!(values.iter().all(|&value| axis.holds(value)));
    axis
}

fn ticks(axis: &Axis) -> String {
    Vec::from_iter(axis.ticks.iter().map(|(_, label)| label.as_str())).join(" ")
}

fn labelled(values: &[f64], stored_unit: &str, options: &AxisOptions) -> String {
    let axis = axis(values, stored_unit, options);
    format!("{}: {}", axis.label, ticks(&axis))
}

#[test]
fn ticks_are_round_and_a_linear_axis_has_its_zero() {
    let labels = |values: &[f64]| labelled(values, "ratio", &AxisOptions::default());
    assert_eq!(labels(&[1.7, 2.2]), "Y: 0 0.5 1.0 1.5 2.0 2.5");
    assert_eq!(labels(&[-3.0, 12.0]), "Y: −5 0 5 10 15");
    assert_eq!(labels(&[0.0]), "Y: 0 0.2 0.4 0.6 0.8 1.0 1.2");
    assert_eq!(labels(&[0.02, 90.0]), "Y (log): 0.1 1 10 100");
    assert_eq!(labels(&[0.2, 8.0]), "Y (log): 0.3 1 3 10");
}

#[test]
fn the_unit_suits_the_values_unless_the_config_relies_on_one() {
    let usual = AxisOptions::default();
    assert_eq!(labelled(&[0.002], "GiB/s", &usual), "Y (MiB/s): 0 0.5 1.0 1.5 2.0 2.5");
    assert_eq!(labelled(&[9e7], "ns", &usual), "Y (ms): 0 20 40 60 80 100");
    assert_eq!(labelled(&[900.0, 2e6], "ns", &usual), "Y (log): 1 µs 10 µs 100 µs 1 ms");

    let limited = AxisOptions { max: Some(0.004), ..AxisOptions::default() };
    assert_eq!(labelled(&[0.002], "GiB/s", &limited), "Y (GiB/s): 0 0.001 0.002 0.003 0.004");
    let named = AxisOptions { max: Some(4.0), unit: Some("MiB/s".into()), ..usual };
    assert_eq!(labelled(&[0.002], "GiB/s", &named), "Y (MiB/s): 0 1 2 3 4");
}

#[test]
fn the_config_fixes_the_ends_and_the_scale_and_a_reference_widens_the_range() {
    let usual = AxisOptions::default;
    let limited = AxisOptions { min: Some(72.0), max: Some(110.0), ..usual() };
    assert_eq!(labelled(&[80.0], "W", &limited), "Y (W): 80 90 100 110");
    let logarithmic = AxisOptions { logarithmic: Some(true), ..usual() };
    assert_eq!(labelled(&[1.0, 4.0], "W", &logarithmic), "Y (W, log): 1 2 5");

    let referring = AxisOptions { references: vec![("goal".into(), 9.0)], ..usual() };
    let axis = axis(&[2000.0], "ns", &referring);
    assert_eq!((ticks(&axis).as_str(), axis.levels[0].value), ("0 2 4 6 8 10", 9000.0));
}

#[test]
fn a_tail_axis_gives_each_nine_the_same_room() {
    let axis = Axis::percentiles(99.95, &AxisOptions::default());
    assert_eq!(ticks(&axis), "50 90 99 99.9 99.99");
    for (percentile, fraction) in [(0.0, 0.0), (90.0, 0.25), (99.9, 0.75)] {
        assert!((axis.fraction(percentile) - fraction).abs() < 1e-9, "{percentile}");
    }
    assert_eq!(axis.describe(Reading::exact(99.99)), "Percentile: 99.990 %");
}

#[test]
fn doubling_job_counts_get_a_logarithmic_axis() {
    assert!(grows_geometrically(&[1.0, 2.0, 4.0, 8.0, 16.0]));
    assert!(!grows_geometrically(&[1.0, 2.0, 4.0]));
    assert!(!grows_geometrically(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]));
    assert!(!grows_geometrically(&[0.0, 1.0, 100.0]));
}

#[test]
fn a_label_of_the_user_does_not_hide_a_scaled_unit() {
    let with = |label: &str, unit: Option<&str>| AxisOptions {
        label: Some(label.into()),
        unit: unit.map(String::from),
        ..AxisOptions::default()
    };
    let inserts = |options| labelled(&[206.0], "1/s", &options);
    assert!(inserts(with("Inserts", None)).starts_with("Inserts (kops/s): 0 0.05 "));
    assert!(inserts(with("Inserts", Some("ops/s"))).starts_with("Inserts: 0 50 "));
    assert!(inserts(with("Inserts in kops/s", None)).starts_with("Inserts in kops/s: "));
    assert!(labelled(&[80.0], "W", &with("Power", None)).starts_with("Power: "));
}
