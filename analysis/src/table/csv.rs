//! `summary.csv`: one row for each point, with every digit.

use anyhow::Result;
use pmbench_schema::text::spreadsheet_text;

use crate::marks::Mark;
use crate::metric::Metric;
use crate::parameter::{Parameter, Value};
use crate::summary::{Point, Summary};

pub(crate) fn render(summary: &Summary) -> Result<Vec<u8>> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header())?;
    for point in &summary.points {
        writer.write_record(row(point))?;
    }
    Ok(writer.into_inner()?)
}

fn header() -> Vec<String> {
    let mut header = vec!["target".to_owned(), "engine".into()];
    header.extend(Parameter::ALL.map(|parameter| parameter.column().into()));
    header.extend(["runs", "failed_runs", "energy_domain"].map(String::from));
    for metric in Metric::ALL {
        header.extend(["", "_ci95", "_n"].map(|suffix| format!("{}{suffix}", metric.column())));
    }
    header.extend(Mark::ALL.map(|mark| mark.word().into()));
    header.push("warnings".into());
    header
}

fn row(point: &Point) -> Vec<String> {
    let first = point.runs[0];
    let mut row = vec![spreadsheet_text(&first.target), spreadsheet_text(&first.engine)];
    row.extend(Parameter::ALL.map(|parameter| match point.setting(parameter) {
        Value::Absent => String::new(),
        value => {
            value.number().map_or_else(|| spreadsheet_text(&value.to_string()), |n| n.to_string())
        }
    }));
    row.extend([point.ok_runs(), point.runs.len() - point.ok_runs()].map(|runs| runs.to_string()));
    row.push(spreadsheet_text(point.energy_domain().unwrap_or_default()));
    for estimate in Metric::ALL.map(|metric| point.estimate(metric)) {
        let numbers = [estimate.map(|e| e.mean), estimate.and_then(|e| e.margin)];
        row.extend(numbers.map(|number| number.map(|n| n.to_string()).unwrap_or_default()));
        row.push(estimate.map_or(0, |estimate| estimate.count).to_string());
    }
    row.extend(Mark::ALL.map(|mark| point.has(mark).to_string()));
    row.push(point.warnings().map(|warning| warning.code()).collect::<Vec<_>>().join(" "));
    row
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::summary::tests::{results, run};

    #[test]
    fn names_stay_text_and_unmeasured_cells_stay_empty() {
        let results = results(vec![run("=1+1,\"", 2, 1.0), run("=1+1,\"", 2, 3.0)]);
        let text = render(&Summary::new(&results)).unwrap();
        let mut reader = csv::Reader::from_reader(&text[..]);
        let row: HashMap<String, String> = reader.deserialize().next().unwrap().unwrap();
        let cells = ["target", "bs_bytes", "bandwidth_gib_s", "bandwidth_gib_s_n", "power_w"];
        assert_eq!(cells.map(|column| &row[column]), ["'=1+1,\"", "16384", "2", "2", ""]);
        assert!(row["bandwidth_gib_s_ci95"].starts_with("12.706"));
    }
}
