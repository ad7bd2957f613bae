//! Where the power goes: each domain's share of the rise over idle, as in Table
//! 4.3 of the thesis, and each rail's share in a recording.

use std::ptr;

use anyhow::Result;
use pmbench_schema::EnergyRow;
use pmbench_schema::units::format_number;

use super::{Column, Frame, Shown, Table};
use crate::input::Recording;
use crate::marks::Mark;
use crate::statistics::Estimate;
use crate::summary::{Point, Summary, common_marks};
use crate::words::distinct;

const TARGETS_PER_BLOCK: usize = 3;

struct Domain<'a> {
    point: &'a Point<'a>,
    name: &'a str,
    rows: Vec<&'a EnergyRow>,
    rise: Option<Estimate>,
    /// Of the primary domain's rise.
    share: Option<f64>,
}

impl Domain<'_> {
    fn mean(&self, of: fn(&EnergyRow) -> Option<f64>) -> Option<Estimate> {
        Estimate::of(self.rows.iter().filter_map(|row| of(row)))
    }

    fn is_simulated(&self) -> bool {
        self.rows[0].simulated
    }
}

fn rise(row: &EnergyRow) -> Option<f64> {
    Some(row.power_w? - row.idle_power_w?)
}

fn find_domains<'a>(summary: &'a Summary) -> Vec<Domain<'a>> {
    let groups =
        summary.rows_by_point(|results| &results.energy, |row| Some((row.run, &row.energy_domain)));
    let mut domains = Vec::new();
    for of_point in groups.chunk_by(|a, b| ptr::eq(a.0, b.0)) {
        let primary = of_point
            .iter()
            .find(|(point, rows)| point.energy_domain() == Some(&rows[0].energy_domain));
        let whole = |run| rise(primary?.1.iter().find(|row| row.run == run)?);
        domains.extend(of_point.iter().map(|(point, rows)| {
            // Only of the runs in which both meters worked.
            let pairs = rows.iter().filter_map(|row| rise(row).zip(whole(row.run)));
            let (part, whole) =
                pairs.fold((0.0, 0.0), |sum, (part, whole)| (sum.0 + part, sum.1 + whole));
            Domain {
                point,
                name: &rows[0].energy_domain,
                rows: rows.clone(),
                rise: Estimate::of(rows.iter().filter_map(|row| rise(row))),
                share: (whole > 0.0).then(|| part / whole),
            }
        }));
    }
    domains
}

/// The frame has every point; the columns show each target's heaviest.
pub(crate) fn domains(summary: &Summary) -> Result<Option<Table>> {
    let (domains, heaviest) = (find_domains(summary), summary.heaviest());
    let is_used = |domain: &&Domain| {
        domain.rise.is_some() && domain.rows.iter().any(|row| row.power_w > Some(0.0))
    };
    let shown = domains
        .iter()
        .filter(is_used)
        .filter(|domain| heaviest.iter().any(|&point| ptr::eq(point, domain.point)));
    let shown: Vec<_> = shown.collect();
    let primaries = distinct(heaviest.iter().filter_map(|point| point.energy_domain()));
    let mut names = distinct(shown.iter().map(|domain| domain.name));
    if names.len() < 2 {
        return Ok(None);
    }
    // Each meter's parts above their total, and the primary meter last.
    names.sort_by_key(|&name| {
        let meter = name.split('/').next().unwrap_or(name);
        (primaries.contains(&meter), meter, meter == name, name)
    });

    let points = Vec::from_iter(domains.iter().map(|domain| domain.point));
    let frame = Frame::of_points(summary, &points, &summary.swept)?
        .text("energy_domain", domains.iter().map(|domain| domain.name))?
        .estimates("power_w", domains.iter().map(|domain| domain.mean(|row| row.power_w)))?
        .numbers(
            "idle_power_w",
            domains.iter().map(|domain| Some(domain.mean(|row| row.idle_power_w)?.mean)),
        )?
        .estimates("rise_w", domains.iter().map(|domain| domain.rise))?
        .numbers("share", domains.iter().map(|domain| domain.share))?
        .estimates(
            "energy_j_per_gib",
            domains.iter().map(|domain| domain.mean(|row| row.energy_j_per_gib)),
        )?
        .marks(&points)?
        .flags(Mark::Simulated.word(), domains.iter().map(|domain| Some(domain.is_simulated())))?;

    let (common, loads) = (common_marks(&heaviest), summary.loads_differ_in(&heaviest));
    let row_name = |name: &&str| {
        let is_simulated = shown.iter().any(|domain| domain.name == *name && domain.is_simulated());
        format!(
            "{name}{}",
            if is_simulated && !common.contains(&Mark::Simulated) { " (simulated)" } else { "" }
        )
    };
    let block = |points: &[&Point]| {
        let mut columns = vec![Column::words("Domain", names.iter().map(row_name))];
        for &point in points {
            let row = |name: &&str| {
                domains
                    .iter()
                    .position(|domain| ptr::eq(domain.point, point) && domain.name == *name)
            };
            let own = frame.take(names.iter().map(row))?;
            let heading = summary.heading(point, &common, &loads);
            columns.extend([
                own.show("rise_w", &heading, "W", Shown::Watts)?,
                own.show("share", "", "share", Shown::Percent)?,
            ]);
        }
        Ok(columns)
    };
    let blocks = heaviest.chunks(TARGETS_PER_BLOCK).map(block).collect::<Result<_>>()?;

    let mut caption = vec![format!(
        "Shares are of the rise of {}. A meter's total includes its parts, and meters overlap.",
        primaries.join(", or ")
    )];
    caption.extend(summary.caption(&heaviest, &[]));
    let title = format!("Rise of power over idle in {}", summary.title(&heaviest));
    Ok(Some(Table::new("power-domains", title, caption, frame, blocks)))
}

pub(crate) fn rails(recordings: &[Recording]) -> Result<Option<Table>> {
    let rows = recordings
        .iter()
        .flat_map(|recording| recording.rails.iter().map(move |rail| (recording, rail)));
    let rows: Vec<_> = rows.filter(|(_, rail)| rail.mean_w > 0.0).collect();
    if rows.is_empty() {
        return Ok(None);
    }
    let frame = Frame::default()
        .text("recording", rows.iter().map(|(recording, _)| &recording.label))?
        .text("rail", rows.iter().map(|(_, rail)| &rail.name))?
        .numbers("power_w", rows.iter().map(|(_, rail)| Some(rail.mean_w)))?
        .numbers(
            "share",
            rows.iter().map(|(recording, rail)| Some(rail.mean_w / recording.rails[0].mean_w)),
        )?;
    let columns = vec![
        frame.show("recording", "Recording", "", Shown::Text)?,
        frame.show("rail", "Rail", "", Shown::Text)?,
        frame.show("power_w", "Power", "W", Shown::Watts)?,
        frame.show("share", "Share", "", Shown::Percent)?,
    ];
    let lengths = recordings
        .iter()
        .map(|recording| format!("{} s of {}", format_number(recording.seconds), recording.label));
    let caption = format!(
        "Means over all readings: {}. Rails without power are left out.",
        Vec::from_iter(lengths).join(", ")
    );
    Ok(Some(Table::new("power-rails", "Power by rail".into(), vec![caption], frame, vec![columns])))
}
