use super::*;
use crate::parameter::{Parameter, Value};
use pmbench_schema::{Skipped, SkippedKind};

fn read(text: &str, overrides: &[&str]) -> Result<Options> {
    let overrides = overrides.iter().map(|&text| text.into()).collect();
    Options::read(&ConfigSource {
        file: "lab.toml".into(),
        text: text.into(),
        overrides,
        ..Default::default()
    })
}

#[test]
fn a_figure_starts_from_the_report_and_replaces_the_usual_ones() {
    let text = "[report]\nwidth = 'one-column'\nonly = { numa = 'local', bs = '4k' }\naxis.power.min = 70\n\
                [[figure]]\nname = 'a'\nx = 'bs'\nonly.bs = ['4k', 256]\naxis.power.max = 90\n";
    let overrides = [
        "workload.bs=1",
        "figure.a.metrics=power,cpu_s_per_gib",
        "report.labels.v1.2=New",
        "figure.a.axis.x.label=Size",
    ];
    let options = read(text, &overrides).unwrap();
    let [figure] = &options.figures[..] else { panic!("{options:?}") };
    assert_eq!((figure.width, figure.x.as_deref()), (ONE_COLUMN, Some("bs")));
    assert_eq!(figure.metrics.as_deref().unwrap(), ["power", "cpu_s_per_gib"]);
    let (parameter, values) =
        figure.selection.wanted_values(&Parameter::all(&[])).unwrap().remove(1);
    assert_eq!((&*parameter.key, values), ("bs", vec![Value::Bytes(4096), Value::Bytes(256)]));
    assert_eq!(figure.selection.labels, [("v1.2".into(), "New".into())]);
    let power = figure.axes.of("power");
    assert_eq!(
        (power.min, power.max, figure.axes.of("x").label),
        (Some(70.0), Some(90.0), Some("Size".into()))
    );
    assert_eq!(read("", &[]).unwrap().figures.len(), Kind::VARIANTS.len() - 1);
}

#[test]
fn only_a_figures_own_axis_for_a_metric_that_it_lacks_is_unused() {
    let text = "[report]\naxis.power.min = 70\n[[figure]]\nname = 'a'\n\
                axis.cpu_cost.max = 2\naxis.bandwidth.max = 2\naxis.x.label = 'Size'\n";
    let options = read(text, &[]).unwrap();
    let drawn = ["bandwidth_gib_s".to_owned(), "cpu_us_per_op".to_owned()];
    let unused = Vec::from_iter(options.figures[0].axes.unused(&drawn).map(|metric| &*metric.key));
    assert_eq!(unused, ["cpu_cost"]);
}

#[test]
fn mistakes_name_their_place_and_remedy() {
    for (text, parts) in [
        ("[reprot]", ["lab.toml:1", "`report`"]),
        ("[report]\ntitle = 'x'", ["lab.toml:2", "belongs in [[figure]]"]),
        ("[report]\nwidth = 85", ["two-column", "85mm"]),
        ("[report]\nwidth = '1mm'", ["outside", "216pt"]),
        ("[report]\nonly.numjob = 1", ["`only`", "`numjobs`"]),
        ("[report]\naxis.power = { scale = 'log', min = 0 }", ["lab.toml:2", "above 0"]),
        ("[report]\naxis.power = { min = 2, max = 1 }", ["`min`", "`max`"]),
        ("[report]\naxis.power.max = nan", ["`max`", "not a number"]),
        ("[report]\nx = 'thread'", ["lab.toml:2", "did you mean `threads`"]),
        ("[report]\nonly.threads = 3", ["lab.toml:2", "the choices are 1, 2"]),
        ("[report]\nonly.bs = 'large'", ["lab.toml:2", "not a size"]),
        ("[report]\nonly.target = 'nvoa'", ["lab.toml:2", "did you mean `nova`"]),
        ("[report]\nx = 'bs'\nseries = 'BS'", ["lab.toml:3", "the same setting"]),
        ("[report]\naxis.powr.min = 1", ["lab.toml:2", "did you mean `power`"]),
        ("[report]\naxis.threads.label = 'N'", ["lab.toml:2", "`axis.x.label`"]),
        ("[report]\nlabels.threads = 'N'", ["lab.toml:2", "`axis.x.label`"]),
        ("[[figure]]\nname = '../x'", ["lab.toml:2", "letters"]),
        ("[[figure]]\nmetrics = ['bandwith']", ["lab.toml:2", "`bandwidth`"]),
        ("[[figure]]\nname = 'a'\n[[figure]]\nname = 'a'", ["lab.toml:4", "two figures"]),
        ("[report]\nlabels.remot = 'Far'", ["lab.toml:2", "did you mean `remote`"]),
        ("[report]\ncolours.nvoa = 'red'", ["lab.toml:2", "did you mean `nova`"]),
        ("[report]\ncolours.nova = '#12345'", ["lab.toml:2", "not a colour"]),
        ("[report]\nrelative_to = 'nvoa'", ["lab.toml:2", "did you mean `nova`"]),
        ("[report]\nfont = 'Times'", ["lab.toml:2", ".ttf or .otf"]),
        ("[report]\nlegend = 'botom'", ["lab.toml:2", "`bottom`"]),
        ("[report]\nintervals = 'ci99'", ["lab.toml:2", "`ci95`"]),
        ("[report]\naxis.bandwidth.unit = 'ms'", ["lab.toml:2", "not a unit of this axis"]),
        ("[report]\naxis.percentile.max = 999", ["lab.toml:2", "99.9"]),
        ("[report]\naxis.power.reference = 3", ["lab.toml:2", "reference = { NAME"]),
        ("[[figure]]\nparts = 'threads'", ["lab.toml:2", "breakdown"]),
        ("[[figure]]\nkind = 'cdf'\nx = 'bs'", ["lab.toml:3", "`series`"]),
        ("[[figure]]\nkind = 'breakdown'\nmetrics = 'iops'", ["lab.toml:3", "cpu_cost"]),
        ("[report]\ntargets = ['nvoa']", ["lab.toml:2", "did you mean `nova`"]),
    ] {
        let threads = pmbench_schema::Parameter {
            name: "threads".into(),
            values: vec!["1".into(), "2".into()],
            ..Default::default()
        };
        let checked = read(text, &[]).and_then(|options| {
            let parameters = [threads];
            options.check_names(&parameters)?;
            options.check_targets(&["nova".into()], &[], None, &parameters)
        });
        let message = format!("{:#}", checked.unwrap_err());
        assert!(parts.iter().all(|part| message.contains(part)), "{message}");
    }
}

#[test]
fn a_target_that_this_machine_skips_may_be_named() {
    let skip =
        |kind, name: &str| Skipped { kind, name: name.into(), reason: String::new(), runs: 1 };
    let skipped = [skip(SkippedKind::Target, "nova"), skip(SkippedKind::Point, "dram numa=remote")];
    let check =
        |targets| read("", &[targets]).unwrap().check_targets(&[], &skipped, None, &[]).is_ok();
    assert!(check("report.targets=nova,dram") && !check("report.targets=dra"));
}
