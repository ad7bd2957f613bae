//! A private `{dir}` that shows an image, and the commands that run on it.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::PoisonError;
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_host::memory_file;
use pmbench_model::{Image, Mirror};
use pmbench_native::{
    Detail, Ended, FileAction, FileEvent, Inode, Limit, Run, Session, Sink, TracedFiles, Writing,
    inode_of,
};
use pmbench_tester::Isolation;
use pmbench_trace::{Entry, Event, FileId, Medium, Owner, POOL_NAME, Record, Span};

use super::config::{DIR, POOL, PORT, SOCKET, fill_in};
use super::home::{PrivateFolder, cannot_write};
use super::output::{Capture, Finished};
use super::port::Port;
use super::scan;
use super::shell::Shell;

/// The use of a place after which its files are first compared with their image, and the factor to the next.
const FIRST_AUDIT: u64 = 2;
const AUDIT_FACTOR: u64 = 4;

/// What one sandbox leaves for the next: its files, and its fork servers.
pub(super) struct Place {
    // It is dropped before the folder, which has its sockets.
    pub(super) session: Session,
    mirror: Mirror,
    dir: PathBuf,
    pub(super) socket: PathBuf,
    pub(super) port: Option<Port>,
    uses: u64,
    next_audit: u64,
    /// False once a program has changed a file unseen. All files are then written anew for each image.
    reuses_files: bool,
    _folder: PrivateFolder,
}

pub(super) struct Sandbox<'a> {
    pub(super) shell: &'a Shell,
    /// It is only taken when the sandbox is dropped.
    place: Option<Place>,
    is_reusable: bool,
    /// How its commands run.
    pub(super) mode: Run<'static>,
    /// The output of its server, while it has one.
    pub(super) server: Option<Capture>,
}

/// A command's standard input, and a time limit of its own.
#[derive(Clone, Copy, Default)]
pub(super) struct Feed<'a> {
    pub(super) input: &'a [u8],
    pub(super) timeout: Option<Duration>,
}

/// Stands before the caller's sink. It has the files of `{dir}` traced, and tells the mirror of their changes.
pub(super) struct FileTrackingSink<'a, S> {
    sink: &'a mut S,
    mirror: &'a mut Mirror,
    dir: &'a Path,
    files: TracedFiles,
}

/// Gives a file of `dir` its number. The pool gets its own, unless a renamed pool still has that.
pub(super) fn trace_file(
    files: &TracedFiles,
    dir: &Path,
    path: &Path,
    inode: Inode,
) -> Result<FileId> {
    match files.find(inode) {
        Some(file) => Ok(file),
        None if path == dir.join(POOL_NAME) && !files.exists(FileId::POOL) => {
            files.set(FileId::POOL, path, inode).map(|()| FileId::POOL)
        }
        None => files.add(path, inode),
    }
}

impl Place {
    fn new(shell: &Shell) -> Result<Self> {
        let folder = PrivateFolder::new(&shell.home)?;
        let dir = folder.path().join("dir");
        Ok(Self {
            session: Session::new(&shell.tracer, Some(folder.path()))?,
            mirror: Mirror::new(&dir),
            dir,
            socket: folder.path().join("socket"),
            port: None,
            uses: 0,
            next_audit: FIRST_AUDIT,
            reuses_files: true,
            _folder: folder,
        })
    }

    fn show(&mut self, image: &Image, home: &Path) -> Result<()> {
        self.session.start_over();
        if !self.reuses_files {
            self.mirror.forget();
        }
        self.uses += 1;
        let is_audited = self.mirror.keeps_files() && self.uses >= self.next_audit;
        self.mirror.show(image).with_context(|| cannot_write(home))?;
        if is_audited {
            self.next_audit = self.uses * AUDIT_FACTOR;
            if !scan::holds(&self.dir, image)? {
                log::info!(
                    "a command has changed a file unseen, so each image is now written whole"
                );
                self.reuses_files = false;
                return self.show(image, home);
            }
        }
        for (name, entry) in image.files().entries() {
            if let Entry::File(file) = entry {
                let path = self.dir.join(name);
                let inode = inode_of(&path.metadata().with_context(|| cannot_write(home))?);
                self.session.files().set(file, &path, inode)?;
            }
        }
        Ok(())
    }

    /// The session, and the sink for it.
    pub(super) fn split<'a, S>(
        &'a mut self,
        sink: &'a mut S,
    ) -> (&'a mut Session, FileTrackingSink<'a, S>) {
        let files = self.session.files().clone();
        (
            &mut self.session,
            FileTrackingSink { sink, mirror: &mut self.mirror, dir: &self.dir, files },
        )
    }

    /// The pool comes first, since its path starts with that of the folder.
    fn paths(&self) -> [(&'static str, String); 3] {
        [(POOL, &self.dir.join(POOL_NAME)), (DIR, &self.dir), (SOCKET, &self.socket)]
            .map(|(placeholder, path)| (placeholder, path.to_string_lossy().into_owned()))
    }

    pub(super) fn hide_paths(&self, text: String) -> String {
        self.paths().iter().fold(text, |text, (placeholder, path)| text.replace(path, placeholder))
    }
}

impl<'a> Sandbox<'a> {
    /// A clean one has new files, and starts each program anew.
    pub(super) fn open(
        shell: &'a Shell,
        image: &Image,
        isolation: Isolation,
        mode: Run<'static>,
    ) -> Result<Self> {
        let is_reusable = isolation == Isolation::Warm;
        let idle = || shell.idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let mut place = match is_reusable.then(idle).flatten() {
            Some(place) => place,
            None => Place::new(shell)?,
        };
        place.show(image, &shell.home)?;
        let mode = Run { is_repeated: mode.is_repeated && is_reusable, ..mode };
        Ok(Self { shell, place: Some(place), is_reusable, mode, server: None })
    }

    pub(super) fn place(&mut self) -> &mut Place {
        self.place.as_mut().expect("a sandbox has its place until it is dropped")
    }

    pub(super) fn dir(&mut self) -> &Path {
        &self.place().dir
    }

    /// The path within `{dir}` that a traced file had at first.
    pub(super) fn name_of(&self, file: FileId) -> Option<String> {
        let place = self.place.as_ref()?;
        Some(
            place.session.files().first_path(file)?.strip_prefix(&place.dir).ok()?.to_str()?.into(),
        )
    }

    pub(super) fn holds(&mut self, image: &Image) -> Result<bool> {
        scan::holds(self.dir(), image)
    }

    /// Its files have changed in a way that the tracer has not seen.
    pub(super) fn distrust_files(&mut self) {
        self.place().mirror.forget();
    }

    pub(super) fn run(&mut self, text: &str, sink: &mut impl Sink) -> Result<Finished> {
        self.run_fed(text, Feed::default(), sink)
    }

    /// The end of the shell's time is an error.
    pub(super) fn run_fed(
        &mut self,
        text: &str,
        feed: Feed,
        sink: &mut impl Sink,
    ) -> Result<Finished> {
        let (shell, capture) = (self.shell, Capture::new(&self.shell.home)?);
        let mut command = self.command(text, &capture)?;
        let input = memory_file::empty()?;
        input.write_all_at(feed.input, 0).context("cannot write a command's input")?;
        command.stdin(input);

        // A client reaches the files through its server.
        let is_client = self.server.is_some() && !text.contains(POOL) && !text.contains(DIR);
        let timeout = feed.timeout.unwrap_or(shell.timeout);
        let run = Run {
            detail: if is_client { Detail::Untraced } else { self.mode.detail },
            limit: Limit::Total(timeout),
            is_out_of_bounds: &|| capture.is_flooded() || shell.clock.is_over(),
            ..self.mode
        };
        let (session, mut keeper) = self.place().split(sink);
        let Ended { ending, seen } = session.run(&mut command, &run, &mut keeper)?;
        shell.clock.check()?;
        self.check_sight(&seen);
        let place = self.place();
        let finished = capture.finish(ending, seen, timeout, |text| place.hide_paths(text))?;
        self.blame_dead_server(finished, sink)
    }

    pub(super) fn check_sight(&mut self, seen: &pmbench_native::Seen) {
        let may_reuse = self.is_reusable && self.place().mirror.keeps_files();
        if may_reuse && (seen.may_lack_a_store || !seen.obstacles().is_empty()) {
            self.distrust_files();
        }
    }

    pub(super) fn command(&mut self, text: &str, capture: &Capture) -> Result<Command> {
        let (folder, place) = (&self.shell.folder, self.place());
        let mut script = text.to_owned();
        for (placeholder, path) in place.paths() {
            script = fill_in(&script, placeholder, &path);
        }
        if let Some(port) = &place.port {
            script = fill_in(&script, PORT, &port.number().to_string());
        }
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(script).current_dir(folder);
        command.stdout(capture.output.try_clone()?).stderr(capture.log.try_clone()?);
        Ok(command)
    }
}

impl Drop for Sandbox<'_> {
    fn drop(&mut self) {
        if let Some(place) =
            self.place.take().filter(|it| self.is_reusable && it.session.can_start_over())
        {
            self.shell.idle.lock().unwrap_or_else(PoisonError::into_inner).push(place);
        }
    }
}

impl<S: Sink> Sink for FileTrackingSink<'_, S> {
    #[inline]
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        if let Event::Store { address, data, .. } = record.event {
            self.mirror.note_write(Span::new(address, data.len() as u64));
        }
        self.sink.take(record, owner)
    }

    fn take_write(&mut self, record: &Record, writing: Writing) -> Result<()> {
        if let Some((Medium::Pm, address, bytes)) = record.event.extent() {
            self.mirror.note_write(Span::new(address, bytes));
        }
        self.sink.take_write(record, writing)
    }

    fn take_file(&mut self, event: &FileEvent) -> Result<()> {
        if event.maps_unknown_file() && event.path.starts_with(self.dir) {
            trace_file(&self.files, self.dir, event.path, event.status.inode)?;
        }
        if event.action == FileAction::Change {
            self.mirror.forget();
        }
        self.sink.take_file(event)
    }

    fn take_mapping(&mut self, file: FileId, bytes: Option<u64>) -> Result<()> {
        self.sink.take_mapping(file, bytes)
    }
}
