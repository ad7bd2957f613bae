//! A block device that gets a fresh file system for every run.

use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, anyhow, ensure};
use nix::unistd::geteuid;
use pmbench_host::find_program;

use super::directory::provide_folder;
use super::filesystem::Mkfs;
use super::raw::{ExpendableDevice, Found};
use super::{
    Facts, FileSystem, Leftovers, Need, Offer, Provided, Target, array, command, kernel_module,
};
use crate::host::mounts::{self, Mount};
use crate::host::{self, DeviceKind, Host};
use crate::placement::DataLocation;
use crate::{config, template};

pub(super) struct Device {
    name: String,
    settings: config::Device,
    node: Option<u32>,
    /// `None` if the user's own commands do the formatting.
    built_in: Option<&'static FileSystem>,
    makes_array: bool,
    raw: ExpendableDevice,
    extras: Vec<ExpendableDevice>,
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

        ensure!(
            !FileSystem::is_pm_only(&settings.fs) || !main.device.is_partition(),
            "{} is a partition, and {} would overwrite the whole namespace; name a namespace of its own",
            settings.path.display(),
            settings.fs
        );
        if let Some(error) = missing_software(settings).into_iter().next() {
            return Err(error);
        }
        let built_in = settings.built_in();
        if built_in.is_some() {
            ensure!(
                main.device.supports_dax() || !needs_dax_device(settings),
                "{} has no DAX, which {} needs; name a PM namespace in fsdax mode",
                settings.path.display(),
                FileSystem::label(&settings.fs, settings.dax)
            );
        }
        // Every device that the commands name must pass the guard.
        let scripts = [&settings.format, &settings.mount, &settings.unmount, &settings.destroy];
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
        ensure_root()?;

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
            makes_array: array::is_made_for(settings),
        })
    }

    fn all(&self) -> impl Iterator<Item = &ExpendableDevice> {
        [&self.raw].into_iter().chain(&self.extras)
    }

    fn run_script(&self, key: &str, script: &str, mountpoint: &Path) -> Result<()> {
        let devices: Vec<_> = self.all().map(|raw| raw.path().to_owned()).collect();
        let mut command = command::with_devices(script, mountpoint, &devices)?;
        command::set_up(&format!("the `{key}` command"), &mut command)
    }

    fn format(&self, mountpoint: &Path) -> Result<()> {
        if self.makes_array {
            return array::create(self.raw.path());
        }
        if let Some(script) = &self.settings.format {
            return self.run_script("format", script, mountpoint);
        }
        let Some(mkfs) = self.built_in.and_then(|fs| fs.mkfs.as_ref()) else { return Ok(()) };
        let mut command = command::program(mkfs.program);
        command.args(mkfs_arguments(mkfs, &self.settings));
        command::set_up(mkfs.program, command.arg(self.raw.path()))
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
        let source = if self.makes_array { array::DEVICE.as_ref() } else { self.raw.path() };
        command::set_up("mount", command.arg(source).arg(mountpoint))
    }
}

/// All that the machine lacks for such a target, apart from its devices.
pub(crate) fn missing_for_device(settings: &config::Device) -> Vec<Error> {
    let mut missing = missing_software(settings);
    missing.extend(ensure_root().err());
    missing
}

fn missing_software(settings: &config::Device) -> Vec<Error> {
    let mut missing =
        Vec::from_iter(settings.built_in().and_then(|fs| fs.ensure_available().err()));
    if missing.is_empty() && array::is_made_for(settings) && find_program(array::PROGRAM).is_none()
    {
        missing.push(anyhow!("{} is missing; install it from OdinFS's source", array::PROGRAM));
    }
    for module in settings.modules.iter().filter(|name| !kernel_module::is_available(name)) {
        missing.push(anyhow!("this kernel has no module {module}; install it, or load it"));
    }
    for program in settings.programs.iter().filter(|name| find_program(name).is_none()) {
        missing.push(anyhow!("{program} is missing; install it"));
    }
    missing
}

fn ensure_root() -> Result<()> {
    ensure!(geteuid().is_root(), "formatting and mounting need root; run as root");
    Ok(())
}

fn needs_dax_device(settings: &config::Device) -> bool {
    (settings.dax || FileSystem::is_pm_only(&settings.fs)) && !is_users_array(settings)
}

fn is_users_array(settings: &config::Device) -> bool {
    FileSystem::mounts_an_array(&settings.fs) && !array::is_made_for(settings)
}

fn mkfs_arguments(mkfs: &Mkfs, settings: &config::Device) -> Vec<String> {
    let for_dax = mkfs.dax_arguments.filter(|_| settings.dax).unwrap_or_default();
    let users = settings.mkfs_options.iter().map(String::as_str);
    let mut all = mkfs.arguments.iter().chain(for_dax).copied().chain(users);
    if mkfs.program != "mkfs.ext4" {
        return all.map(String::from).collect();
    }
    // Before e2fsprogs 1.47.4, only the last `-E` counts, so the user's would undo ours.
    let (mut arguments, mut extended) = (Vec::new(), Vec::new());
    while let Some(argument) = all.next() {
        match argument.strip_prefix("-E") {
            Some("") => extended.extend(all.next()),
            Some(options) => extended.push(options),
            None => arguments.push(argument.to_owned()),
        }
    }
    arguments.extend(["-E".into(), extended.join(",")]);
    arguments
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
            home: DataLocation::Device(self.node.or_else(|| self.raw.device().numa_node())),
            emulated: self.all().any(|raw| raw.device().is_emulated_pm()),
            is_pm: self.all().any(|raw| raw.device().supports_dax()),
            fs: Some(fs),
            offer: Offer::Folder,
        }
    }

    fn admits(&self, need: Need) -> Result<()> {
        // What a stack of several devices holds is known only once it is mounted.
        let is_stack = !self.extras.is_empty() || is_users_array(&self.settings);
        if is_stack { Ok(()) } else { self.raw.ensure_holds(need.room().bytes) }
    }

    fn provide(&self, need: Need, leftovers: &mut Leftovers) -> Result<Provided> {
        let claims: Vec<_> = self.all().map(ExpendableDevice::claim).collect::<Result<_>>()?;
        self.settings.modules.iter().try_for_each(|name| kernel_module::load(name))?;
        let mountpoint = leftovers.mountpoint(&self.name)?;
        self.format(&mountpoint)?;
        if self.settings.format.is_some() || self.makes_array {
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
    fn a_users_extended_options_join_those_against_lazy_initialization() {
        let mkfs = FileSystem::named("ext4").unwrap().mkfs.as_ref().unwrap();
        let mkfs_options = ["-E", "stride=512", "-L", "x", "-Enodiscard"].map(String::from).into();
        let arguments =
            mkfs_arguments(mkfs, &config::Device { mkfs_options, ..Default::default() });
        assert_eq!(
            arguments.join(" "),
            "-q -F -b 4096 -L x -E lazy_itable_init=0,lazy_journal_init=0,stride=512,nodiscard"
        );
    }

    #[test]
    fn only_an_array_of_odinfs_is_pm_without_dax() {
        let cases = [("NOVA", false), ("xfs", true), ("xfs", false), ("odinfs", false)];
        let needs = cases.map(|(fs, dax)| needs_dax_device(&settings(fs, dax, None)));
        assert_eq!(needs, [true, true, false, true]);
        let array =
            config::Device { path: array::DEVICE.into(), ..settings("odinfs", false, None) };
        assert!(!needs_dax_device(&array) && !array::is_made_for(&array));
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
