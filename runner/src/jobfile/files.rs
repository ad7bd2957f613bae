//! Which files and devices a job would touch, and whether it may.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pmbench_fio::Job;
use pmbench_schema::text::file_name;
use pmbench_schema::units::format_size_roughly;

use crate::host::{DeviceKind, Host};
use crate::target::{Directory, Expendable, Found};

/// The engines whose `filename` is a path, and that write nowhere else.
const FILE_ENGINES: [&str; 21] = [
    "sync",
    "psync",
    "vsync",
    "pvsync",
    "pvsync2",
    "libaio",
    "io_uring",
    "io_uring_cmd",
    "posixaio",
    "mmap",
    "splice",
    "libpmem",
    "dev-dax",
    "sg",
    "mtd",
    "ftruncate",
    "falloc",
    "e4defrag",
    "filecreate",
    "filestat",
    "filedelete",
];
const HARMLESS_ENGINES: [&str; 3] = ["null", "cpuio", "exec"];
const HARMLESS_DEVICES: [&str; 4] = ["/dev/null", "/dev/zero", "/dev/random", "/dev/urandom"];

/// A file that a job names.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Named {
    /// It does not exist, so it is made in a folder of pmbench's own under
    /// `parent`, and is deleted afterwards.
    Own {
        parent: PathBuf,
        name: String,
    },
    /// The user's: it is used in place, and stays.
    Existing {
        path: PathBuf,
        bytes: u64,
    },
    Device(PathBuf),
}

#[derive(Default)]
pub(super) struct Files {
    /// Empty if fio's default names are used, in each of `folders`.
    pub(super) named: Vec<Named>,
    /// The file systems that the job works on.
    pub(super) folders: Vec<Directory>,
    /// The devices that it overwrites.
    pub(super) given_up: Vec<Expendable>,
}

impl Files {
    /// Looks, and changes nothing. The error gives the cause and the remedy.
    pub(super) fn of(job: &Job, host: &Host, expendable: &[PathBuf]) -> Result<Self> {
        let mut files = Self::default();
        if !FILE_ENGINES.contains(&job.engine()) {
            ensure!(
                !job.writes() || HARMLESS_ENGINES.contains(&job.engine()),
                "pmbench cannot tell what the engine {} would overwrite; run it as `pmbench measure -- fio …`",
                job.engine()
            );
            return Ok(files);
        }
        check_names(job)?;
        let mut directories = split(job.text("directory").unwrap_or("."));
        directories.extend(directories.is_empty().then(|| ".".into()));
        // fio takes a job that is named after a device to be for that device.
        let by_name = Some(&*job.name).filter(|name| device_kind(name.as_ref()).is_some());
        for name in job.text("filename").or(by_name).map(split).unwrap_or_default() {
            ensure!(
                directories.len() == 1 || name.starts_with('/'),
                "`filename` with several directories is ambiguous; give whole paths"
            );
            files.add(&Path::new(&directories[0]).join(name), host)?;
        }
        if files.named.is_empty() {
            let folder = job.text("opendir").map_or(directories, |folder| vec![folder.into()]);
            let open = |folder: &String| {
                Directory::open(folder.as_ref(), job.get("opendir").is_none(), None, host)
            };
            files.folders = folder.iter().map(open).collect::<Result<_>>()?;
        }
        files.spare_existing(job)?;

        let redirected = job.text("replay_redirect").map(PathBuf::from);
        let devices = files.named.iter().filter_map(|named| {
            if let Named::Device(path) = named { Some(path.clone()) } else { None }
        });
        for path in devices.chain(redirected).filter(|path| {
            job.writes() && !HARMLESS_DEVICES.iter().any(|known| path == Path::new(known))
        }) {
            if let Some(kind) = device_kind(&path) {
                files.given_up.push(Found::new(&path, kind, host)?.permit(expendable)?);
            }
        }
        Ok(files)
    }

    fn add(&mut self, path: &Path, host: &Host) -> Result<()> {
        let shown = path.display();
        if device_kind(path).is_some() {
            self.named.push(Named::Device(path.into()));
            return Ok(());
        }
        let existing = path.canonicalize().ok();
        let parent =
            existing.as_deref().unwrap_or(path).parent().context("`filename` is no file")?;
        // A file in its place would be measured under the device's name.
        ensure!(
            existing.is_some() || !parent.starts_with("/dev") || parent.starts_with("/dev/shm"),
            "{shown} does not exist; name a device that does"
        );
        let folder =
            self.folders.push_mut(Directory::open(parent, existing.is_none(), None, host)?);
        self.named.push(match existing {
            Some(path) => {
                ensure!(path.is_file(), "{shown} is neither a file nor a device; name one");
                Named::Existing { bytes: path.metadata()?.len(), path }
            }
            None => {
                let name =
                    path.file_name().context("`filename` is no file")?.to_string_lossy().into();
                Named::Own { parent: folder.path().into(), name }
            }
        });
        Ok(())
    }

    /// fio deletes a file that is too short, and writes a new one.
    fn spare_existing(&self, job: &Job) -> Result<()> {
        let number = |key| job.size(key).unwrap_or(0);
        let last_offset = number("offset")
            .saturating_add(number("offset_increment") * u64::from(job.numjobs - 1));
        let needed = job
            .size("filesize")
            .unwrap_or(number("size") / self.named.len().max(1) as u64)
            .saturating_add(last_offset);
        let unlinks = ["unlink", "unlink_each_loop"].iter().any(|key| job.flag(key) == Some(true))
            || job.engine() == "filedelete";
        ensure!(
            !unlinks || job.get("opendir").is_none(),
            "pmbench deletes only its own files; remove `unlink` or `opendir`"
        );
        let is_share = |text: &str| {
            text.strip_suffix('%').and_then(|n| n.parse().ok()).is_some_and(|n: u8| n <= 100)
        };
        let is_unclear = |key: &&str| {
            job.text(key).is_some_and(|text| job.size(key).is_none() && !is_share(text))
        };
        let unclear =
            ["size", "filesize", "offset", "offset_increment"].into_iter().find(is_unclear);
        for named in &self.named {
            if let (Named::Existing { path, .. }, Some(key)) = (named, unclear) {
                bail!(
                    "{} exists, and fio would replace it if it is too short; write `{key}` as a plain size",
                    path.display()
                );
            }
            let (Named::Existing { path, .. } | Named::Device(path)) = named else { continue };
            ensure!(
                !unlinks,
                "{} exists, and pmbench deletes only its own files; remove `unlink`",
                path.display()
            );
            if let Named::Existing { bytes, .. } = named
                && *bytes < needed
            {
                let (has, needs) = (format_size_roughly(*bytes), format_size_roughly(needed));
                bail!(
                    "{} has {has} and the job needs {needs}, so fio would replace it; delete it, or lower `size`",
                    path.display()
                );
            }
        }
        Ok(())
    }

    pub(super) fn existing_bytes(&self) -> Option<u64> {
        if let [Named::Existing { bytes, .. }] = self.named[..] { Some(bytes) } else { None }
    }

    /// One regular file for each clone, or one for all, is what the own engines can do.
    pub(super) fn are_simple(&self) -> bool {
        self.folders.len() <= 1
            && self.named.len() <= 1
            && !matches!(self.named[..], [Named::Device(_)])
    }
}

/// These could lead fio to a file or device that no check has seen.
fn check_names(job: &Job) -> Result<()> {
    let leaves = |format: &str| format.starts_with('/') || format.contains("..");
    ensure!(
        !job.text("filename_format")
            .is_some_and(|format| leaves(&format.replace("$jobname", &job.name))),
        "`filename_format` leads out of `directory`; put the folder there, or list the files in `filename`"
    );
    ensure!(
        job.get("read_iolog").is_none() || job.get("replay_redirect").is_some(),
        "`read_iolog` may name any device; add `replay_redirect`"
    );
    ensure!(
        job.text("filename") != Some("-"),
        "standard input and output are not storage; name a file"
    );
    Ok(())
}

/// The start of a job's default file names. Like fio's, it is the same for jobs of the same name.
pub(super) fn stem(job: &Job) -> String {
    let is_plain = job.name.len() < 100
        && job.name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    let sum =
        job.name.bytes().fold(0u32, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    if is_plain { job.name.clone() } else { format!("{}-{sum:08x}", file_name(&job.name)) }
}

fn device_kind(path: &Path) -> Option<DeviceKind> {
    let kind = path.metadata().ok()?.file_type();
    kind.is_block_device()
        .then_some(DeviceKind::Block)
        .or(kind.is_char_device().then_some(DeviceKind::Char))
}

/// Colons separate names, unless a backslash is before them.
fn split(list: &str) -> Vec<String> {
    let names = list.replace("\\:", "\0");
    names.split(':').filter(|name| !name.is_empty()).map(|name| name.replace('\0', ":")).collect()
}
