//! What the target and each swept parameter become: the x axis, the columns, the series, or one
//! figure for each value.

use std::cmp::Reverse;
use std::collections::HashMap;

use anyhow::Result;

use crate::figure::draw::Arrangement;
use crate::options::{FigureOptions, Kind};
use crate::parameter::{Parameter, key};
use crate::summary::{Summary, values};

pub(super) struct Roles {
    pub(super) x: Parameter,
    /// Whether x is swept, or else only tells the targets apart.
    pub(super) is_swept: bool,
    /// Whether x is swept or was asked for. Otherwise only the figure's data has it.
    pub(super) has_x: bool,
    pub(super) columns: Option<Parameter>,
    /// What each line stands for. Without one, a panel has one line.
    pub(super) series: Option<Parameter>,
    /// Each combination of their values gets a figure.
    pub(super) splitting: Vec<Parameter>,
    /// They need no role, since their values follow from those of the others.
    pub(super) followers: Vec<Parameter>,
}

impl Roles {
    pub(super) fn assign(
        summary: &Summary,
        options: &FigureOptions,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let find = |key: &String| Parameter::find(&summary.data.parameters, key);
        let asked = options.role_keys().map(find).collect::<Result<Vec<_>>>()?;
        let (target, swept) = (Parameter::target(), summary.swept_within_a_target());
        let followers = followers(summary, &swept, &asked);
        let mut free = swept.clone();
        free.retain(|parameter| !asked.contains(parameter) && !followers.contains(parameter));

        let mut series = options.series.as_ref().map(find).transpose()?;
        let has_rivals = summary.targets.len() > 1;
        // Without an x axis for it, a lone target's sweep would give a figure for each point.
        if series.is_none() && options.kind == Kind::Cdf && !has_rivals {
            series = take_first(&mut free, |parameter| Some(rank_as_x(summary, parameter)));
        }
        let mut is_target_free = !asked.contains(&target);
        if series.is_none() && is_target_free {
            series = Some(target.clone());
            is_target_free = false;
        }
        if is_target_free && has_rivals {
            free.insert(0, target.clone());
        }

        let may_be_x = |parameter: &Parameter| match options.kind {
            Kind::Cdf => false,
            // Two rows of words under the stacks are harder to read than columns are.
            Kind::Breakdown => parameter.is_scale() || !has_rivals,
            _ => true,
        };
        let x = match &options.x {
            Some(key) => find(key)?,
            None => {
                match take_first(&mut free, |it| may_be_x(it).then(|| rank_as_x(summary, it))) {
                    Some(x) => x,
                    None if swept.iter().chain(&asked).any(|it| it.key == key::NUMJOBS) => {
                        Parameter::none()
                    }
                    None => find(&key::NUMJOBS.to_owned())?,
                }
            }
        };
        if series.is_none() {
            series = take_first(&mut free, |parameter| Some(parameter.is_scale()));
        }
        let takes_any_columns = matches!(options.kind, Kind::Cdf | Kind::Breakdown);
        let mut columns = match &options.columns {
            Some(asked) => asked.as_ref().map(find).transpose()?,
            None => {
                take_first(&mut free, |it| rank_as_columns(it).or(takes_any_columns.then_some(4)))
            }
        };
        let count = columns.as_ref().map_or(1, |own| values(&summary.points, &own.key).len());
        if let Some(dropped) = columns.take_if(|_| !Arrangement::Matrix(count).fits(options.width))
        {
            if options.columns.is_some() {
                warnings.push(format!(
                    "{count} columns for `{}` do not fit the width of {}, so each is a figure; \
                     raise `width`, or choose some with `only`",
                    dropped.key,
                    options.stem()
                ));
            }
            free.push(dropped);
        }
        // The names of the files have them in the order of the tables.
        let parameters = &summary.data.parameters;
        free.sort_by_key(|free| parameters.iter().position(|parameter| parameter == free));
        let is_swept = swept.contains(&x) || x == target;
        let has_x = is_swept || options.x.is_some();
        Ok(Self { x, is_swept, has_x, columns, series, splitting: free, followers })
    }

    /// The parameters whose values a reader of the figure can tell apart.
    pub(super) fn shown(&self) -> impl Iterator<Item = &Parameter> {
        self.has_x.then_some(&self.x).into_iter().chain(&self.columns).chain(&self.series)
    }

    pub(super) fn shows_targets(&self) -> bool {
        self.shown().any(|parameter| parameter.key == key::TARGET)
    }

    /// Those that keep all their values where only the heaviest loads are shown.
    pub(super) fn kept_in_brief(&self, options: &FigureOptions) -> Vec<Parameter> {
        let mut kept = Vec::from_iter(self.series.clone());
        kept.extend(self.columns.clone().filter(|_| options.columns.is_some()));
        kept.extend(options.x.as_ref().map(|_| self.x.clone()));
        kept
    }
}

/// Removes the parameter with the lowest rank. One without a rank stays.
fn take_first<Rank: Ord>(
    free: &mut Vec<Parameter>,
    rank: impl Fn(&Parameter) -> Option<Rank>,
) -> Option<Parameter> {
    let ranked = free.iter().enumerate().filter_map(|(at, parameter)| Some((rank(parameter)?, at)));
    let (_, at) = ranked.min()?;
    Some(free.remove(at))
}

/// Amounts make a better x axis than words do, and many values a better one than few.
fn rank_as_x(summary: &Summary, parameter: &Parameter) -> (usize, Reverse<usize>) {
    let rank = match parameter.key.as_str() {
        key::NUMJOBS => 0,
        _ if parameter.is_own() && parameter.is_scale() => 1,
        key::BS | "size" | "fsync" | "fdatasync" => 2,
        _ if parameter.is_own() => 3,
        key::RW => 4,
        key::TARGET => 6,
        _ => 5,
    };
    let count = if parameter.is_own() { values(&summary.points, &parameter.key).len() } else { 0 };
    (rank, Reverse(count))
}

fn rank_as_columns(parameter: &Parameter) -> Option<usize> {
    match parameter.key.as_str() {
        key::TARGET => Some(0),
        key::NUMA => Some(1),
        _ if parameter.is_own() => Some(if parameter.is_scale() { 3 } else { 2 }),
        _ => None,
    }
}

/// Those of `swept` whose values follow from the others', as a job's `rw` follows from the job.
/// A role for one of them would give panels or figures that are mostly empty.
fn followers(summary: &Summary, swept: &[Parameter], asked: &[Parameter]) -> Vec<Parameter> {
    // The fixed parameters are swept against each other in full.
    if !swept.iter().any(Parameter::is_own) {
        return Vec::new();
    }
    // In a part of a sweep, keys go together by chance.
    let is_whole = summary.sources.iter().all(|source| {
        let manifest = &source.results.manifest;
        manifest.finished.is_some() && manifest.shard.is_none()
    });
    let may_lead = |parameter: &Parameter| is_whole || parameter.key == key::JOB;

    let mut candidates =
        Vec::from_iter(swept.iter().filter(|parameter| !asked.contains(parameter)));
    candidates.sort_by_cached_key(|parameter| {
        let count = values(&summary.points, &parameter.key).len();
        (!parameter.is_own(), Reverse(count), parameter.key != key::JOB)
    });
    let mut leaders = Vec::from_iter(asked.iter().filter(|asked| may_lead(asked)).cloned());
    let mut followers = Vec::new();
    for candidate in candidates {
        if follows_from(summary, candidate, &leaders) {
            followers.push(candidate.clone());
        } else if may_lead(candidate) {
            leaders.push(candidate.clone());
        }
    }
    followers
}

/// Whether the points of a target that agree in `leaders` agree in `parameter` too.
fn follows_from(summary: &Summary, parameter: &Parameter, leaders: &[Parameter]) -> bool {
    let mut seen = HashMap::new();
    summary.points.iter().all(|point| {
        let value = point.setting(&parameter.key);
        *seen.entry((point.target, point.settings(leaders))).or_insert(value) == value
    })
}
