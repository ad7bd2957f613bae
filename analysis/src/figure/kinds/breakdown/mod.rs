//! Stacked bars: what the CPU time or the energy of each point went into.

mod parts;
mod short_names;
mod stacks;

use anyhow::Result;
use parts::Division;
use pmbench_config::values::suggest;

use super::group::groups;
use super::roles::Roles;
use super::{View, asked_metrics, by_basis};
use crate::figure::Figures;
use crate::metric::{Metric, names};
use crate::options::Parts;
use crate::summary::{Point, Summary, values};

/// In one panel of a figure that nobody asked for. Of more, only the heaviest loads are shown.
const MAX_USUAL_STACKS: usize = 16;

pub(in crate::figure) fn breakdowns(
    summary: &Summary,
    view: &View,
    figures: &mut Figures,
) -> Result<()> {
    let options = view.options;
    if let Some(asked) = asked_metrics(summary, options) {
        return of_metrics(summary, view, options.stem(), asked, figures);
    }
    for (basis, part, stem) in by_basis(summary, options) {
        let mut metrics = match part.bases().is_empty() {
            true => vec![names::CPU_SECONDS.clone(), names::POWER.clone()],
            false => vec![basis.cpu_cost().clone(), basis.energy_cost().clone()],
        };
        if options.parts.is_some() {
            metrics.truncate(1);
        }
        of_metrics(&part, view, &stem, metrics, figures)?;
    }
    Ok(())
}

/// CPU time and energy have other parts, so they cannot share a legend or a figure.
fn of_metrics(
    summary: &Summary,
    view: &View,
    stem: &str,
    metrics: Vec<Metric>,
    figures: &mut Figures,
) -> Result<()> {
    let options = view.options;
    let (of_energy, of_cpu): (Vec<_>, Vec<_>) = metrics.into_iter().partition(Metric::needs_meter);
    let cpu_time = Division::of_cpu_time(summary, options.parts.unwrap_or(Parts::Modes));
    draw(summary, view, stem, &of_cpu, &cpu_time, figures)?;
    if !options.is_asked() {
        let functions = Division::of_cpu_time(summary, Parts::Functions);
        draw(summary, view, &format!("{stem}-functions"), &of_cpu, &functions, figures)?;
    }
    if of_energy.is_empty() {
        return Ok(());
    }
    // The `channels` of [report] are meant for power over time, and may include each other.
    let channels = options.channels.as_deref().filter(|_| options.has_own_channels);
    for name in channels.into_iter().flatten() {
        if !summary.data.domains.contains(&name.as_str()) {
            let advice = suggest(name, &summary.data.domains);
            figures.warnings.push(format!("no channel {name:?} has power in these runs; {advice}"));
        }
    }
    if let Some(domains) = Division::of_energy(summary, channels) {
        let stem = if of_cpu.is_empty() { stem.into() } else { format!("{stem}-energy") };
        draw(summary, view, &stem, &of_energy, &domains, figures)?;
    }
    Ok(())
}

fn draw(
    summary: &Summary,
    view: &View,
    stem: &str,
    metrics: &[Metric],
    division: &Division,
    figures: &mut Figures,
) -> Result<()> {
    let options = view.options;
    let has_data = |point: &Point| metrics.iter().any(|metric| division.divides(point, metric));
    let mut summary = summary.concerning(metrics);
    if !options.is_asked() {
        let roles = Roles::assign(&summary, options, &mut Vec::new())?;
        let mut kept = roles.kept_in_brief(options);
        if summary.targets.len() * values(&summary.points, &roles.x.key).len() <= MAX_USUAL_STACKS {
            kept.push(roles.x);
        }
        summary = summary.under_heaviest_loads(&kept, has_data);
    }
    let roles = Roles::assign(&summary, options, &mut figures.warnings)?;
    for group in groups(&summary, view, &roles, stem, has_data, &mut figures.warnings) {
        // One command has neither a load nor a rival to be drawn against.
        if options.is_asked() || !matches!(group.points[..], [only] if only.jobs().is_none()) {
            figures.push(stacks::figure(&group, metrics, division)?);
        }
    }
    Ok(())
}
