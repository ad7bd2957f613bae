//! One run of a config's shell commands: `setup`, the measured `command`, and `teardown`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use pmbench_schema::Warning;
use pmbench_schema::units::MIB;

use super::process::{Launch, Process};
use super::{bytes, operations};
use crate::config::{Command, Scripts};
use crate::measure::{Measurement, Moved, Rig};
use crate::placement::Placement;
use crate::target::{Provided, settle};
use crate::template;

pub(crate) const FOLDER_PLACEHOLDER: &str = "dir";
/// How long a process that the command has killed, but not waited for, may take to end.
const STRAGGLER_LIMIT: Duration = Duration::from_secs(1);
/// Less dirty data than this is what any machine gathers meanwhile.
const DIRTY_NOISE_BYTES: u64 = MIB;
/// Of what the command has written.
const MAX_UNWRITTEN_SHARE: f64 = 0.1;

pub(super) struct Session<'a> {
    scripts: &'a Scripts,
    folder: &'a Path,
    has_page_cache: bool,
    placement: &'a Placement,
    /// For each placeholder.
    values: Vec<(String, String)>,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        scripts: &'a Scripts,
        provided: &'a Provided,
        placement: &'a Placement,
    ) -> Result<Self> {
        let folder = provided.folder().context("the target has given no folder")?;
        let path = folder.to_str().context("the target's path is not UTF-8; rename it")?;
        let mut values = scripts.values.clone();
        values.push((FOLDER_PLACEHOLDER.into(), path.into()));
        Ok(Self { scripts, folder, has_page_cache: provided.page_cache, placement, values })
    }

    /// Whatever the three commands leave running is ended before this returns.
    pub(super) fn run(&self, command: &Command, rig: &mut Rig) -> Result<Measurement> {
        // It is kept to the end, and with it a server that it has started.
        let _setup = self.run_unmeasured("setup", self.scripts.setup.as_deref(), rig)?;
        settle(self.folder);
        let measured = self.measure(command, rig);
        let teardown = self.run_unmeasured("teardown", self.scripts.teardown.as_deref(), rig);
        let measurement = measured?;
        teardown.map(|_| measurement)
    }

    fn process(&self, key: &str, script: &str) -> Result<Process> {
        let script = template::expand(script, &self.values)?;
        Ok(Process::new(Launch::of_script(key, &script, self.placement, self.scripts.timeout)))
    }

    fn run_unmeasured(
        &self,
        key: &str,
        script: Option<&str>,
        rig: &mut Rig,
    ) -> Result<Option<Process>> {
        let Some(script) = script else { return Ok(None) };
        let mut process = self.process(key, script)?;
        process.run_to_end(rig.tick)?;
        Ok(Some(process))
    }

    fn measure(&self, command: &Command, rig: &mut Rig) -> Result<Measurement> {
        let mut process = self.process("command", &self.scripts.command)?;
        let dirty_before = dirty_bytes();
        let sampled = rig.sample(&mut process, None, Duration::ZERO, None)?;
        let left_dirty = self.write_out(dirty_before);
        if process.has_left_processes(STRAGGLER_LIMIT) {
            bail!(
                "the command has left processes running, whose work is not in the window; \
                 end it with `wait`, or start a server in `setup`"
            );
        }

        let evidence = &process.evidence;
        let mut measurement = match command.bytes {
            Some(wanted) => {
                let filled = template::fill(&self.scripts.command, &self.values)?;
                bytes::attribute(sampled, wanted, &[filled], evidence)
            }
            None => Measurement::new(sampled, None, None),
        };
        if let Some(wanted) = &command.operations {
            let (operations, note) = operations::count(wanted, &evidence.printed)?;
            let moved = measurement.moved.get_or_insert(Moved::default());
            (moved.operations, moved.operations_with_ramp) = (Some(operations), Some(operations));
            measurement.add_note(&note);
        }
        if process.had_stragglers {
            measurement.add_note("some processes of the command ended only after the window");
        }
        measurement.sampled.counts.extend(evidence.counts());
        measurement.output = evidence.printed.last_lines();

        if let Some(written) = evidence.written() {
            let moved = measurement.moved.get_or_insert(Moved::default());
            moved.written_with_ramp.get_or_insert(written.by_calls);
            let tolerated = (MAX_UNWRITTEN_SHARE * written.to_storage as f64) as u64;
            let unwritten = left_dirty.min(written.to_storage);
            if self.has_page_cache && unwritten > tolerated.max(DIRTY_NOISE_BYTES) {
                measurement.doubts.push(Warning::UnwrittenData);
            }
        }
        Ok(measurement)
    }

    /// Returns how much the page cache has gained since it had `dirty_before`, as far as that is
    /// for the target's file system. Linux counts dirty pages only for the whole machine.
    fn write_out(&self, dirty_before: u64) -> u64 {
        let dirty_after = dirty_bytes();
        settle(self.folder);
        dirty_after.saturating_sub(dirty_before.max(dirty_bytes()))
    }
}

/// What the page cache has yet to write, for the whole machine.
fn dirty_bytes() -> u64 {
    use procfs::Current;
    procfs::Meminfo::current().map_or(0, |memory| memory.dirty + memory.writeback)
}
