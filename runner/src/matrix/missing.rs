//! All that a machine lacks for a matrix. A skip names only the first thing.

use pmbench_schema::SkippedKind;

use super::Experiment;
use crate::config::{Backing, Target};
use crate::module::Setup;
use crate::target::{FileSystem, missing_for_device};

impl Experiment {
    /// Each cause and its remedy once, with the targets that it holds back.
    pub(crate) fn missing(&self) -> Vec<String> {
        let mut needs: Vec<(String, Vec<&str>)> = Vec::new();
        let mut add = |reason: String, target| {
            let at = needs.iter().position(|(known, _)| *known == reason).unwrap_or(needs.len());
            if at == needs.len() {
                needs.push((reason, Vec::new()));
            }
            if let Some(target) = target
                && !needs[at].1.contains(&target)
            {
                needs[at].1.push(target);
            }
        };
        let (of_targets, of_points): (Vec<_>, Vec<_>) =
            self.survey.skipped.iter().partition(|skip| skip.kind == SkippedKind::Target);
        for skip in of_targets {
            add(skip.reason.clone(), Some(skip.name.as_str()));
        }
        for target in &self.matrix.targets {
            for reason in self.missing_beside_devices(target) {
                add(reason, Some(target.name.as_str()));
            }
        }
        // The cause of a skipped point, such as a single NUMA node, would hold back the others too.
        for skip in of_points {
            add(skip.reason.clone(), None);
        }

        let describe = |(reason, targets): (String, Vec<&str>)| match &targets[..] {
            [] => reason,
            [first, second, rest @ ..] if rest.len() > 1 => {
                format!("{reason} (for {first}, {second} and {} more)", rest.len())
            }
            all => format!("{reason} (for {})", all.join(", ")),
        };
        needs.into_iter().map(describe).collect()
    }

    fn missing_beside_devices(&self, target: &Target) -> Vec<String> {
        let Backing::Device(settings) = &target.backing else { return Vec::new() };
        let mut errors = missing_for_device(settings);
        if let Some(mitigation) = target.mitigation.filter(|_| !target.engine.is_mapped()) {
            let fs = FileSystem::label(&settings.fs, settings.dax);
            errors.extend(Setup::plan(&self.surroundings.host.sysfs, &fs, mitigation).err());
        }
        errors.iter().map(|error| format!("{error:#}")).collect()
    }
}
