//! What a run leaves on the machine, written down before it exists, so that one
//! routine cleans up after success, failure, Ctrl-C and SIGKILL alike.

use std::fs::{self, DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pmbench_schema::replace_file;
use serde::{Deserialize, Serialize};

use super::{array, command};
use crate::config::{self, Backing, Target};
use crate::host::{SYSFS, entries, file_name, mounts};
use crate::module::Changes;
use crate::template;
use crate::worker::JOB_FILE_PREFIX;

const FILE: &str = "leftovers.json";
const FOLDER_PREFIX: &str = "pmbench-";

#[derive(Debug, Serialize, Deserialize)]
struct Leftover {
    folder: PathBuf,
    /// `None` for a folder of the jobs' files.
    mount: Option<Mounted>,
    /// Whatever is in the folder is the workload's, under names that fio or a command chose.
    #[serde(default)]
    whole: bool,
}

#[derive(Debug, Serialize, Deserialize)]
struct Mounted {
    target: String,
    /// Whether there is something for the user's `unmount` command to take
    /// down. After a failed `zpool create tank`, `zpool destroy tank` would
    /// hit a pool that is not ours.
    built: bool,
    /// Whether the user's `unmount` command has had its turn.
    #[serde(default)]
    is_unmounted: bool,
}

pub(crate) struct Leftovers {
    path: PathBuf,
    list: Vec<Leftover>,
    pub(crate) parameters: Changes,
}

impl Leftovers {
    /// Takes over what an earlier, killed start left in this result folder.
    pub(crate) fn open(results: &Path) -> Result<Self> {
        let path = results.join(FILE);
        let mut list: Vec<Leftover> = Vec::new();
        if path.exists() {
            list = pmbench_store::read_json(&path)
                .context("clean up by hand, and delete the list of leftovers")?;
        }
        for Leftover { folder, .. } in &list {
            let token = file_name(folder).strip_prefix(FOLDER_PREFIX).unwrap_or_default();
            ensure!(
                token.len() == 16 && u64::from_str_radix(token, 16).is_ok() && !folder.is_symlink(),
                "{} lists {}, which pmbench did not make; delete that entry",
                path.display(),
                folder.display()
            );
        }
        Ok(Self { path, list, parameters: Changes::open(results)? })
    }

    pub(super) fn data_folder(&mut self, parent: &Path) -> Result<PathBuf> {
        self.create(parent, None, false)
    }

    /// All that comes to be in it is deleted with it.
    pub(super) fn whole_folder(&mut self, parent: &Path) -> Result<PathBuf> {
        self.create(parent, None, true)
    }

    /// The same folder on each call, until it is cleaned up.
    pub(crate) fn job_file_folder(&mut self, parent: &Path) -> Result<PathBuf> {
        match self
            .list
            .iter()
            .find(|left| left.whole && left.folder.parent() == Some(parent) && left.folder.is_dir())
        {
            Some(left) => Ok(left.folder.clone()),
            None => self.whole_folder(parent),
        }
    }

    pub(super) fn mountpoint(&mut self, target: &str) -> Result<PathBuf> {
        let parent = fs::canonicalize(std::env::temp_dir())
            .context("cannot use TMPDIR for a mount point")?;
        let mounted = Mounted { target: target.into(), built: false, is_unmounted: false };
        self.create(&parent, Some(mounted), false)
    }

    /// Notes that the commands for the latest mount point have built something.
    pub(super) fn stack_is_built(&mut self) -> Result<()> {
        if let Some(mounted) = self.list.last_mut().and_then(|last| last.mount.as_mut()) {
            mounted.built = true;
        }
        self.save()
    }

    fn create(&mut self, parent: &Path, mount: Option<Mounted>, whole: bool) -> Result<PathBuf> {
        let folder = parent.join(format!("{FOLDER_PREFIX}{:016x}", RandomState::new().hash_one(0)));
        self.list.push(Leftover { folder: folder.clone(), mount, whole });
        self.save()?;
        let created = DirBuilder::new().mode(0o700).create(&folder);
        created.with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(folder)
    }

    fn save(&self) -> Result<()> {
        if self.list.is_empty() {
            let _ = fs::remove_file(&self.path);
            return Ok(());
        }
        replace_file(&self.path, &serde_json::to_vec_pretty(&self.list)?)
    }

    /// Undoes everything, newest first, and returns what went wrong. What could
    /// not be undone stays on the list for the next call.
    pub(crate) fn clean(&mut self, targets: &[Target]) -> Vec<String> {
        let mut problems = Vec::new();
        for leftover in self.list.iter_mut().rev() {
            let result = match &mut leftover.mount {
                Some(mounted) => take_down(&leftover.folder, mounted, targets),
                None => remove_files(&leftover.folder, leftover.whole),
            };
            problems.extend(result.err().map(|error| (leftover.folder.clone(), error)));
        }
        // Files on a broken file system go away with its mount.
        let is_gone = |folder: &Path| {
            fs::symlink_metadata(folder).is_err_and(|e| e.kind() == ErrorKind::NotFound)
        };
        let is_mountpoint =
            |folder: &Path| self.list.iter().any(|l| l.folder == folder && l.mount.is_some());
        problems.retain(|(folder, _)| is_mountpoint(folder) || !is_gone(folder));
        self.list.retain(|leftover| !is_gone(&leftover.folder));

        let describe = |(folder, error): (PathBuf, _)| {
            format!("cannot clean up {}: {error:#}", folder.display())
        };
        let unsaved = self.save().err().map(|error| format!("{error:#}"));
        problems
            .into_iter()
            .map(describe)
            .chain(unsaved)
            .chain(self.parameters.undo(SYSFS.as_ref()))
            .collect()
    }
}

/// Deletes the jobs' files by name, and the folder only if that empties it.
fn remove_files(folder: &Path, whole: bool) -> Result<()> {
    // A command may have mounted something there, whose files are not ours.
    let mounted = mounts::all().unwrap_or_default();
    if let Some(mount) = mounted.iter().find(|mount| mount.point.starts_with(folder)) {
        bail!("{} is a mount point; unmount it, in `teardown` next time", mount.point.display());
    }
    for path in entries(folder) {
        if whole && path.is_dir() {
            fs::remove_dir_all(&path)?;
        } else if whole
            || file_name(&path)
                .strip_prefix(JOB_FILE_PREFIX)
                .is_some_and(|job| job.parse::<u32>().is_ok())
        {
            fs::remove_file(&path)?;
        }
    }
    fs::remove_dir(folder).context("look at what it holds, and remove it yourself")?;
    // Commits the deletion now instead of in the next run's window.
    if let Some(Ok(parent)) = folder.parent().map(File::open) {
        let _ = parent.sync_all();
    }
    Ok(())
}

fn take_down(point: &Path, mounted: &mut Mounted, targets: &[Target]) -> Result<()> {
    let settings = targets.iter().find_map(|target| match &target.backing {
        Backing::Device(settings) if target.name == mounted.target => Some(settings),
        _ => None,
    });
    let mut own = Ok(());
    if let Some((settings, script)) = settings.and_then(|s| Some((s, s.unmount.as_ref()?)))
        && (mounted.built && !mounted.is_unmounted || mounts::on(point)?.is_some())
    {
        mounted.is_unmounted = true;
        own = run_script("unmount", script, point, settings);
    }
    unmount(point)?;
    if let Some(settings) = settings {
        // If this fails, the mount point stays, and with it the entry for another try.
        destroy(point, mounted.built, settings)?;
    }
    mounted.built = false;
    match fs::remove_dir(point) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => own,
    }
}

fn unmount(point: &Path) -> Result<()> {
    // The jobs of a killed sweep may take a moment to let go.
    for tries_left in (0..25).rev() {
        if mounts::on(point)?.is_none() {
            break;
        }
        match command::clean_up("umount", command::program("umount").arg(point)) {
            Err(error) if tries_left == 0 => return Err(error),
            Err(_) => std::thread::sleep(Duration::from_millis(200)),
            Ok(()) => {}
        }
    }
    Ok(())
}

/// Takes down what was below the mount.
fn destroy(point: &Path, is_built: bool, settings: &config::Device) -> Result<()> {
    if is_built && array::is_made_for(settings) {
        return array::delete();
    }
    let Some(script) = &settings.destroy else { return Ok(()) };
    if is_built {
        return run_script("destroy", script, point, settings);
    }
    // A `format` that failed or was cut short may have built a part. By its name, it is ours.
    if template::placeholders(script).any(|name| name == command::STACK_NAME)
        && let Err(error) = run_script("destroy", script, point, settings)
    {
        log::info!("`format` seems to have built nothing: {error:#}");
    }
    Ok(())
}

fn run_script(key: &str, script: &str, point: &Path, settings: &config::Device) -> Result<()> {
    let devices = [std::slice::from_ref(&settings.path), &settings.extra_devices].concat();
    let mut command = command::with_devices(script, point, &devices)?;
    command::clean_up(&format!("the `{key}` command"), &mut command)
}
