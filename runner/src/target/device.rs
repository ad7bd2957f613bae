//! A block device that gets a fresh file system for every run.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::unistd::geteuid;

use super::directory::provide_folder;
use super::raw::{Expendable, Found};
use super::{Facts, FileSystem, Leftovers, Need, Offer, Provided, Target, command};
use crate::host::mounts::{self, Mount};
use crate::host::{self, DeviceKind, Host};
use crate::placement::Home;
use crate::{config, template};

pub(super) struct Device {
    name: String,
    settings: config::Device,
    node: Option<u32>,
    /// `None` if the user's own commands do the formatting.
    built_in: Option<&'static FileSystem>,
    raw: Expendable,
    extras: Vec<Expendable>,
}

impl Device {
    pub(super) fn open(
        target: &config::Target,
        settings: &config::Device,
        host: &Host,
        expendable: &[PathBuf],
    ) -> Result<Self> {
        let find = |path: &PathBuf| Found::new(path, DeviceKind::Block, host);
        let main = find(&settings.path)?;
        let extras: Vec<_> = settings.extra_devices.iter().map(find).collect::<Result<_>>()?;

        let own_commands = settings.format.is_some() || settings.mount.is_some();
        let built_in = FileSystem::named(&settings.fs).filter(|_| !own_commands);
        if let Some(fs) = built_in {
            fs.ensure_available()?;
            ensure!(
                main.device.supports_dax() || !needs_dax_device(settings),
                "{} has no DAX, which {} needs; name a PM namespace in fsdax mode",
                settings.path.display(),
                FileSystem::label(&settings.fs, settings.dax)
            );
        }
        // Every device that the commands name must pass the guard.
        let scripts = [&settings.format, &settings.mount, &settings.unmount];
        for path in
            scripts.into_iter().flatten().flat_map(|script| template::literal_devices(script))
        {
            let guarded = |device| extras.iter().chain([&main]).any(|found| found.device == device);
            let block = host::Device::at(&host.sysfs, path)
                .filter(|device| device.kind == DeviceKind::Block);
            ensure!(
                block.is_none_or(guarded),
                "a command names {}, which is not this target's; add it to `extra_devices`",
                path.display()
            );
        }
        ensure!(geteuid().is_root(), "formatting and mounting need root; run as root");

        // Last, so that nobody is invited to give up a device in vain.
        Ok(Self {
            raw: main.permit(expendable)?,
            extras: extras
                .into_iter()
                .map(|found| found.permit(expendable))
                .collect::<Result<_>>()?,
            name: target.name.clone(),
            settings: settings.clone(),
            node: target.node,
            built_in,
        })
    }

    fn all(&self) -> impl Iterator<Item = &Expendable> {
        [&self.raw].into_iter().chain(&self.extras)
    }

    fn run_script(&self, key: &str, script: &str, mountpoint: &Path) -> Result<()> {
        let devices: Vec<_> = self.all().map(|raw| raw.path().to_owned()).collect();
        let mut command = command::with_devices(script, mountpoint, &devices)?;
        command::set_up(&format!("the `{key}` command"), &mut command)
    }

    fn format(&self, mountpoint: &Path) -> Result<()> {
        if let Some(script) = &self.settings.format {
            return self.run_script("format", script, mountpoint);
        }
        let Some(mkfs) = self.built_in.and_then(|fs| fs.mkfs.as_ref()) else { return Ok(()) };
        let mut command = command::program(mkfs.program);
        command.args(mkfs.arguments);
        command.args(mkfs.dax_arguments.filter(|_| self.settings.dax).unwrap_or_default());
        command::set_up(
            mkfs.program,
            command.args(&self.settings.mkfs_options).arg(self.raw.path()),
        )
    }

    fn mount(&self, mountpoint: &Path) -> Result<()> {
        if let Some(script) = &self.settings.mount {
            return self.run_script("mount", script, mountpoint);
        }
        // Some format commands, such as `zpool create`, mount as well.
        if mounts::on(mountpoint)?.is_some() {
            return Ok(());
        }
        let mut command = command::program("mount");
        command.args(["-t", &self.settings.fs]);
        if let Some(options) = mount_options(&self.settings, self.built_in.is_some()) {
            command.args(["-o", &options]);
        }
        command::set_up("mount", command.arg(self.raw.path()).arg(mountpoint))
    }
}

fn needs_dax_device(settings: &config::Device) -> bool {
    (settings.dax || FileSystem::is_pm_only(&settings.fs))
        && !FileSystem::mounts_an_array(&settings.fs)
}

fn mount_options(settings: &config::Device, built_in: bool) -> Option<String> {
    let pm_only = FileSystem::is_pm_only(&settings.fs);
    let options = [
        (built_in && pm_only).then_some("init"),
        // Unlike `dax=always`, which means the same, kernels before 5.8 know it.
        (settings.dax && !pm_only).then_some("dax"),
        settings.mount_options.as_deref(),
    ];
    Some(options.into_iter().flatten().collect::<Vec<_>>().join(",")).filter(|all| !all.is_empty())
}

/// Nothing else may be measured under this target's name.
fn verify(settings: &config::Device, mount: Option<Mount>) -> Result<Mount> {
    let mount =
        mount.context("the commands succeeded but mounted nothing; mount on {mountpoint}")?;
    ensure!(
        mount.fs_type.eq_ignore_ascii_case(&settings.fs),
        "the mount has type {}, not {}; correct `fs` or the commands",
        mount.fs_type,
        settings.fs
    );
    ensure!(
        !settings.dax || mount.dax || FileSystem::is_pm_only(&settings.fs),
        "{} was mounted without DAX; the kernel log (`dmesg`) says why",
        settings.fs
    );
    Ok(mount)
}

impl Target for Device {
    fn facts(&self) -> Facts {
        let paths: Vec<_> = self.all().map(|raw| raw.path().to_string_lossy()).collect();
        let fs = FileSystem::label(&self.settings.fs, self.settings.dax);
        Facts {
            description: format!("{fs} on {}", paths.join(", ")),
            home: Home::Device(self.node.or_else(|| self.raw.device().numa_node())),
            emulated: self.all().any(|raw| raw.device().is_emulated_pm()),
            is_pm: self.all().any(|raw| raw.device().supports_dax()),
            fs: Some(fs),
            offer: Offer::Folder,
        }
    }

    fn admits(&self, need: Need) -> Result<()> {
        // What a stack of several devices holds is known only once it is mounted.
        let is_stack = !self.extras.is_empty() || FileSystem::mounts_an_array(&self.settings.fs);
        if is_stack { Ok(()) } else { self.raw.ensure_holds(need.room().bytes) }
    }

    fn provide(&self, need: Need, leftovers: &mut Leftovers) -> Result<Provided> {
        let claims: Vec<_> = self.all().map(Expendable::claim).collect::<Result<_>>()?;
        let mountpoint = leftovers.mountpoint(&self.name)?;
        self.format(&mountpoint)?;
        if self.settings.format.is_some() {
            leftovers.stack_is_built()?;
        }
        self.mount(&mountpoint)?;
        leftovers.stack_is_built()?;
        drop(claims);
        let mount = verify(&self.settings, mounts::on(&mountpoint)?)?;
        provide_folder(&mountpoint, Some(&mount), need, leftovers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(fs: &str, dax: bool, options: Option<&str>) -> config::Device {
        config::Device {
            fs: fs.into(),
            dax,
            mount_options: options.map(Into::into),
            ..Default::default()
        }
    }

    #[test]
    fn pm_file_systems_format_by_mounting_unless_the_user_formats() {
        let options = |fs, dax, own, built_in| mount_options(&settings(fs, dax, own), built_in);
        assert_eq!(options("NOVA", true, Some("data_cow"), true).unwrap(), "init,data_cow");
        assert_eq!(options("winefs", false, None, false), None);
        assert_eq!(options("xfs", true, Some("noatime"), true).unwrap(), "dax,noatime");
        assert_eq!(options("ext4", false, None, true), None);
    }

    #[test]
    fn only_odinfs_takes_pm_through_a_device_without_dax() {
        let cases = [("NOVA", false), ("xfs", true), ("xfs", false), ("odinfs", false)];
        let needs = cases.map(|(fs, dax)| needs_dax_device(&settings(fs, dax, None)));
        assert_eq!(needs, [true, true, false, false]);
    }

    #[test]
    fn a_mount_of_another_type_or_without_dax_is_refused() {
        let mount = |text: &str| mounts::parse(&format!("40 1 259:0 / /mnt rw - {text}")).ok();
        assert!(verify(&settings("winefs", false, None), mount("winefs /dev/pmem0 rw")).is_ok());
        assert!(verify(&settings("winefs", false, None), mount("pmfs /dev/pmem0 rw")).is_err());
        assert!(verify(&settings("xfs", true, None), mount("xfs /dev/pmem0 dax=always")).is_ok());
        assert!(verify(&settings("xfs", true, None), mount("xfs /dev/pmem0 dax=never")).is_err());
    }
}
