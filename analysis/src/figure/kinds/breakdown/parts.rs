//! The parts of a cost: kinds of CPU time, functions, threads, or the domains of a meter.

use std::collections::{BTreeMap, HashMap};

use pmbench_schema::{EnergyRow, ProfileKind, Run};

use crate::data::CPU_MODES;
use crate::figure::kinds::meter_of;
use crate::figure::kinds::view::is_drawable;
use crate::input::profile::Profile;
use crate::metric::{Metric, names};
use crate::options::Parts;
use crate::statistics::Estimate;
use crate::summary::{Point, Summary};
use crate::words::distinct;

/// Of a profile. More fillings could not be told apart in a stack.
const MAX_CONSUMERS: usize = 6;

/// A way to divide a metric.
pub(super) enum Division<'a> {
    Modes,
    /// With the profile of each source.
    Profile(ProfileKind, &'a [Profile]),
    Domains(Domains<'a>),
}

pub(super) struct Domains<'a> {
    /// Its own reading is the total. Without one, the sum of the parts is.
    pub(super) meter: Option<&'a str>,
    /// None of them includes another.
    parts: Vec<&'a str>,
    /// By source and run.
    rows: HashMap<(usize, u32), Vec<&'a EnergyRow>>,
}

/// A metric in one run.
struct Divided<'a> {
    total: f64,
    parts: Vec<(&'a str, f64)>,
}

/// A metric at one point.
pub(super) struct Stack {
    pub(super) total: Estimate,
    /// One for each name, and then all that has no name.
    pub(super) parts: Vec<Estimate>,
}

impl<'a> Division<'a> {
    pub(super) fn of_cpu_time(summary: &'a Summary, parts: Parts) -> Self {
        match parts {
            Parts::Modes => Self::Modes,
            Parts::Functions => Self::Profile(ProfileKind::Function, summary.data.profiles()),
            Parts::Threads => Self::Profile(ProfileKind::Thread, summary.data.profiles()),
        }
    }

    /// Into `channels`, or else into the parts of the primary meter, or of the first that has any.
    pub(super) fn of_energy(summary: &'a Summary, channels: Option<&'a [String]>) -> Option<Self> {
        let (meter, parts) = match channels {
            Some(channels) => (None, channels.iter().map(String::as_str).collect()),
            None => {
                let domains = &summary.data.domains;
                let primary = summary.points.iter().filter_map(Point::energy_domain);
                let meters = distinct(primary.chain(domains.iter().copied()).map(meter_of));
                let mut divided =
                    meters.into_iter().map(|meter| (Some(meter), disjoint_parts(meter, domains)));
                divided.find(|(_, parts)| parts.len() > 1)?
            }
        };
        let mut rows = HashMap::<_, Vec<_>>::new();
        for (at, source) in summary.sources.iter().enumerate() {
            for row in &source.results.energy {
                rows.entry((at, row.run)).or_default().push(row);
            }
        }
        Some(Self::Domains(Domains { meter, parts, rows }))
    }

    /// For a title.
    pub(super) fn words(&self) -> &'static str {
        match self {
            Self::Modes => "mode",
            Self::Profile(ProfileKind::Function, _) => "function",
            Self::Profile(ProfileKind::Thread, _) => "thread",
            Self::Domains(_) => "domain",
        }
    }

    pub(super) fn divides(&self, point: &Point, metric: &Metric) -> bool {
        self.stack(point, metric, &[]).is_some()
    }

    /// Whether a simulated sensor gives any part at `points`.
    pub(super) fn is_simulated(&self, points: &[&Point]) -> bool {
        let Self::Domains(Domains { parts, rows, .. }) = self else { return false };
        let runs = points.iter().flat_map(|it| it.measured_runs().map(|run| (it.source, run.run)));
        let mut rows = runs.filter_map(|run| rows.get(&run)).flatten();
        rows.any(|row| row.simulated && parts.contains(&row.energy_domain.as_str()))
    }

    /// The parts that get a name at `points`, from the bottom of a stack to its top.
    pub(super) fn names(&self, points: &[&Point], metrics: &[Metric]) -> Vec<&'a str> {
        // Each run weighs the same, so that the cheap targets have their large parts named too.
        let mut shares = BTreeMap::<&str, f64>::new();
        for (point, metric) in
            points.iter().flat_map(|it| metrics.iter().map(move |metric| (it, metric)))
        {
            let runs =
                point.measured_runs().filter_map(|run| self.divide(point.source, run, metric));
            for Divided { total, parts } in runs.filter(|divided| divided.total > 0.0) {
                for (name, value) in parts {
                    *shares.entry(name).or_default() += value / total;
                }
            }
        }
        shares.retain(|_, share| *share > 0.0);
        let mut names = match self {
            Self::Modes => return CPU_MODES.map(|(name, _)| name).into(),
            Self::Domains(domains) => domains.parts.clone(),
            Self::Profile(..) => {
                let mut names = Vec::from_iter(shares.keys().copied());
                names.sort_by(|a, b| shares[b].total_cmp(&shares[a]));
                names.truncate(MAX_CONSUMERS);
                names
            }
        };
        names.retain(|name| shares.contains_key(name));
        names
    }

    /// What a run lacks has cost nothing in it.
    pub(super) fn stack(&self, point: &Point, metric: &Metric, names: &[&str]) -> Option<Stack> {
        let (mut totals, mut parts) = (Vec::new(), vec![Vec::new(); names.len() + 1]);
        for run in point.measured_runs().filter_map(|run| self.divide(point.source, run, metric)) {
            let mut rest = run.total;
            for (name, values) in names.iter().zip(&mut parts) {
                let value: f64 =
                    run.parts.iter().filter(|part| part.0 == *name).map(|part| part.1).sum();
                values.push(value);
                rest -= value;
            }
            parts[names.len()].push(rest);
            totals.push(run.total);
        }
        let total = Estimate::of(totals).filter(|total| is_drawable(total, metric))?;
        Some(Stack { total, parts: parts.into_iter().map(Estimate::of).collect::<Option<_>>()? })
    }

    fn divide(&self, source: usize, run: &Run, metric: &Metric) -> Option<Divided<'a>> {
        let seconds = match self {
            Self::Domains(domains) => return domains.divide(source, run, metric),
            Self::Modes => {
                let seconds = CPU_MODES.iter().map(|(name, seconds)| Some((*name, seconds(run)?)));
                seconds.collect::<Option<Vec<_>>>()?
            }
            Self::Profile(kind, profiles) => {
                let Profile { consumers, runs, .. } = &profiles[source];
                let rows =
                    runs.get(&run.run)?.iter().map(|&(at, seconds)| (&consumers[at], seconds));
                let rows = rows.filter(|(consumer, _)| consumer.kind == *kind);
                rows.map(|(it, seconds)| (if it.is_rest() { "" } else { &it.name }, seconds))
                    .collect()
            }
        };
        let cost_of_a_second =
            cpu_value(run, metric)? / run.cpu_seconds.filter(|&all| all > 0.0)?;
        let mut parts =
            Vec::from_iter(seconds.into_iter().map(|(name, own)| (name, own * cost_of_a_second)));
        let total = parts.iter().map(|(_, value)| value).sum();
        parts.retain(|(name, _)| !name.is_empty());
        Some(Divided { total, parts })
    }
}

impl<'a> Domains<'a> {
    /// A run in which a part's sensor failed is left out, since its stack would be too low.
    fn divide(&self, source: usize, run: &Run, metric: &Metric) -> Option<Divided<'a>> {
        let rows = self.rows.get(&(source, run.run))?;
        let mut parts = Vec::new();
        for &row in rows.iter().filter(|row| self.parts.contains(&row.energy_domain.as_str())) {
            parts.push((row.energy_domain.as_str(), energy_value(row, metric)?));
        }
        let total = match self.meter {
            Some(meter) => {
                energy_value(rows.iter().find(|row| row.energy_domain == meter)?, metric)?
            }
            None => parts.iter().map(|(_, value)| value).sum(),
        };
        (!parts.is_empty()).then_some(Divided { total, parts })
    }
}

/// A package of RAPL includes its cores but not its DRAM, and `psys` includes everything.
fn disjoint_parts<'a>(meter: &str, domains: &[&'a str]) -> Vec<&'a str> {
    let is_disjoint = |domain: &&str| {
        let zone = domain.rsplit('/').next().unwrap_or_default();
        let is_part = *domain != meter && meter_of(domain) == meter;
        is_part && (meter != "rapl" || zone.starts_with("package-") || zone == "dram")
    };
    domains.iter().copied().filter(is_disjoint).collect()
}

fn cpu_value(run: &Run, metric: &Metric) -> Option<f64> {
    let values = [
        (&names::CPU_COST, run.cpu_s_per_gib),
        (&names::CPU_PER_OP, run.cpu_us_per_op),
        (&names::CPU_SECONDS, run.cpu_seconds),
        (&names::ACTIVE_CPUS, run.active_cpus),
    ];
    values.into_iter().find(|(known, _)| known.is(metric))?.1
}

fn energy_value(row: &EnergyRow, metric: &Metric) -> Option<f64> {
    let values = [
        (&names::POWER, row.power_w),
        (&names::ENERGY_COST, row.energy_j_per_gib),
        (&names::ENERGY_PER_OP, row.energy_uj_per_op),
    ];
    values.into_iter().find(|(known, _)| known.is(metric))?.1
}
