//! Where the power goes: each domain's share of the rise over idle, as in Table
//! 4.3 of the thesis, and each rail's share in a recording.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use pmbench_schema::units::format_number;

use super::{Column, Frame, Shown, Table};
use crate::data::RUN_ID;
use crate::input::Recording;
use crate::marks::Mark;
use crate::metric::names;
use crate::summary::{Point, Summary, common_marks};
use crate::words::distinct;

const TARGETS_PER_BLOCK: usize = 3;

/// One energy domain at one point.
struct Domain<'a> {
    point: &'a Point<'a>,
    name: &'a str,
    is_simulated: bool,
    /// Whether it has power, and a baseline.
    is_live: bool,
    /// Of the primary domain's rise.
    share: Option<f64>,
}

/// The rows of energy of the summary's points, each with the rise of its run's primary domain.
fn joined_energy(summary: &Summary) -> Result<Frame> {
    let energy = summary.data.energy.inner_join(&summary.membership()?, RUN_ID)?;
    let (points, domains) = (energy.keys_in("point")?, energy.keys_in("domain")?);
    let is_primary = |row: &&usize| {
        summary.points[points[**row]].energy_domain() == Some(summary.data.domains[domains[**row]])
    };
    let runs = energy.groups(&[RUN_ID])?;
    let primary_rows = runs.iter().filter_map(|rows| rows.iter().find(is_primary));
    let primary = energy.select(&[RUN_ID, "rise_w"])?.take(primary_rows.map(|&row| Some(row)))?;
    let primary = Frame::default()
        .keys(RUN_ID, primary.keys_in(RUN_ID)?.into_iter())?
        .numbers("primary_rise_w", primary.numbers_in("rise_w")?.into_iter())?;
    energy.left_join(&primary, RUN_ID)
}

/// Each domain of each point, and a frame with a row for each.
fn find_domains<'a>(summary: &'a Summary) -> Result<(Vec<Domain<'a>>, Frame)> {
    let energy = joined_energy(summary)?;
    let (points, names) = (energy.keys_in("point")?, energy.keys_in("domain")?);
    let mut groups = energy.groups(&["point", "domain"])?;
    groups.sort_by_key(|rows| points[rows[0]]);

    let (powers, simulated) = (energy.numbers_in("power_w")?, energy.keys_in("simulated")?);
    let (rises, primary_rises) =
        (energy.numbers_in("rise_w")?, energy.numbers_in("primary_rise_w")?);
    let describe = |rows: &Vec<usize>| {
        // Only of the runs in which both meters worked.
        let pairs = rows.iter().filter_map(|&row| rises[row].zip(primary_rises[row]));
        let (part, whole) = pairs.fold((0.0, 0.0), |sum, pair| (sum.0 + pair.0, sum.1 + pair.1));
        Domain {
            point: &summary.points[points[rows[0]]],
            name: summary.data.domains[names[rows[0]]],
            is_simulated: simulated[rows[0]] == 1,
            is_live: rows.iter().any(|&row| rises[row].is_some())
                && rows.iter().any(|&row| powers[row] > Some(0.0)),
            share: (whole > 0.0).then(|| part / whole),
        }
    };
    let domains = Vec::from_iter(groups.iter().map(describe));

    let points = Vec::from_iter(domains.iter().map(|domain| domain.point));
    let means = |name| energy.estimate(name, &groups).map(Vec::into_iter);
    let frame = Frame::of_points(summary, &points, &summary.swept)?
        .text("energy_domain", domains.iter().map(|domain| domain.name))?
        .estimates("power_w", means("power_w")?)?
        .numbers("idle_power_w", means("idle_power_w")?.map(|idle| Some(idle?.mean)))?
        .estimates("rise_w", means("rise_w")?)?
        .numbers("share", domains.iter().map(|domain| domain.share))?
        .estimates("energy_j_per_gib", means("energy_j_per_gib")?)?
        .marks(&points)?
        .flags(Mark::Simulated.word(), domains.iter().map(|domain| Some(domain.is_simulated)))?
        .estimates("energy_uj_per_op", means("energy_uj_per_op")?)?;
    Ok((domains, frame))
}

/// The frame has every point; the columns show each target's heaviest.
pub(crate) fn domains(summary: &Summary) -> Result<Option<Table>> {
    let (domains, frame) = find_domains(summary)?;
    let heaviest = summary.heaviest(|point| point.estimate(&names::POWER).is_some());
    let heaviest_of: HashMap<_, _> = heaviest.iter().map(|&point| (point.target, point)).collect();
    let is_of_heaviest = |domain: &Domain| {
        heaviest_of
            .get(&domain.point.target)
            .is_some_and(|&point| std::ptr::eq(point, domain.point))
    };
    let mut rows = HashMap::new();
    let mut shown = Vec::new();
    for (row, domain) in domains.iter().enumerate().filter(|(_, domain)| is_of_heaviest(domain)) {
        rows.insert((domain.point.target, domain.name), row);
        shown.extend(domain.is_live.then_some(domain));
    }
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

    let simulated = shown.iter().filter(|domain| domain.is_simulated);
    let simulated: HashSet<_> = simulated.map(|domain| domain.name).collect();
    let rises = frame.select(&["rise_w", "rise_w_ci95", "share"])?;
    let (common, loads) = (common_marks(&heaviest), summary.loads_differ_in(&heaviest));
    let row_name = |name: &&str| {
        let is_simulated = simulated.contains(name);
        format!(
            "{name}{}",
            if is_simulated && !common.contains(&Mark::Simulated) { " (simulated)" } else { "" }
        )
    };
    let block = |points: &[&Point]| {
        let mut columns = vec![Column::words("Domain", names.iter().map(row_name))];
        for &point in points {
            let own =
                rises.take(names.iter().map(|&name| rows.get(&(point.target, name)).copied()))?;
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
        "Each share is relative to the rise in power of {}. A meter's total includes its parts, \
         and different meters overlap.",
        primaries.join(", or ")
    )];
    caption.extend(summary.caption(&heaviest, &[]));
    let title = format!("Rise of power over idle for {}", summary.load_in_words(&heaviest));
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
        "Values are means over all readings: {}. Rails without power are left out.",
        Vec::from_iter(lengths).join(", ")
    );
    Ok(Some(Table::new("power-rails", "Power by rail".into(), vec![caption], frame, vec![columns])))
}
