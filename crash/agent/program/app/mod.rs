//! The agent's answers about a program under test.

mod commands;
mod copies;
mod folder;
mod jail;
mod neighbour;
mod processes;
mod stack;
mod syscalls;
mod watcher;

use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_agent::Reply;
use pmbench_agent::program::{Ending, Program, Request, WriteBackPolicy};
use pmbench_trace::{Hypercall, Mark};

use crate::mounts::Mounts;
use crate::{checkpoint, clock, sys};
use commands::Commands;
use copies::Copies;
use jail::Jail;
use watcher::Watcher;

/// A server that has changed no file for so long has finished what it does after an answer.
const QUIET: Duration = Duration::from_millis(100);
/// The same after the last answer, for a server that saves its data once a second.
const QUIET_AT_THE_END: Duration = Duration::from_millis(1200);

pub(crate) struct App<'a> {
    program: &'a Program,
    jail: Jail,
    /// The copies of the last run.
    copies: Copies,
}

impl<'a> App<'a> {
    /// Called once, during the boot.
    pub(crate) fn prepare(program: &'a Program) -> Result<Self> {
        let jail = Jail::prepare(program).context("cannot prepare the program's files")?;
        Ok(Self { program, jail, copies: Copies::default() })
    }

    /// Leaves the file system mounted.
    pub(crate) fn answer(
        &mut self,
        request: Request,
        mounts: &Mounts,
        reply: &mut Reply,
    ) -> Result<()> {
        match request {
            Request::SetUp | Request::Run(_) | Request::Restore(_) => clock::begin_operation(0)?,
            _ => clock::begin_recovery_of_program()?,
        }
        if matches!(request, Request::TraceRecovery(_)) {
            checkpoint_in_trace(1);
        }
        mounts.mount()?;
        self.jail.bind_folder()?;
        let result = self.answer_with_folder(&request, mounts, reply);
        let unbound = self.jail.unbind_folder();
        match request {
            // The run may need what the setup has left outside the folder.
            Request::SetUp => self.jail.keep_present_files(),
            _ => self.jail.remove_new_files(),
        }
        result.and(unbound)
    }

    fn answer_with_folder(
        &mut self,
        request: &Request,
        mounts: &Mounts,
        reply: &mut Reply,
    ) -> Result<()> {
        let program = self.program;
        match *request {
            Request::SetUp => set_up(program, Commands::new(program, None, reply)?),
            Request::Run(neighbour) => {
                mounts.mount_view()?;
                self.run(neighbour, reply)
            }
            Request::Restore(number) => self.copies.restore(number),
            Request::Recover => {
                reply.program.was_empty = folder::is_empty()?;
                let may_fail = reply.program.was_empty && program.server.is_none();
                let mut commands = Commands::new(program, None, reply)?;
                if recover(program, &mut commands)? || may_fail {
                    for command in &program.then {
                        if !matches!(commands.run(command)?, Ending::Status(_)) {
                            break;
                        }
                    }
                }
                commands.finish()
            }
            Request::TraceRecovery(neighbour) => {
                let watcher = Watcher::of_changes(neighbour)?;
                let mut commands = Commands::new(program, Some(watcher), reply)?;
                recover(program, &mut commands)?;
                commands.finish()?;
                write_back()
            }
            Request::Inspect => {
                reply.program.listing = folder::list()?;
                let mut commands = Commands::new(program, Some(Watcher::of_reads()?), reply)?;
                recover(program, &mut commands)?;
                commands.finish()
            }
            Request::Hash(ref extents) => {
                reply.program.hashes = extents.iter().map(folder::hash).collect();
                Ok(())
            }
        }
    }

    fn run(&mut self, neighbour: WriteBackPolicy, reply: &mut Reply) -> Result<()> {
        let Self { program, copies, .. } = self;
        *copies = Copies::default();
        checkpoint::sync()?;
        copies.add()?;
        let mut commands = Commands::new(program, Some(Watcher::of_changes(neighbour)?), reply)?;
        let start = program.server.as_ref().map(|server| (&server.start, true));
        let steps =
            Vec::from_iter(start.into_iter().chain(program.run.iter().map(|it| (it, false))));
        checkpoint_in_trace(1);
        for (&(command, is_server), number) in steps.iter().zip(1..) {
            commands.begin_operation();
            let ending =
                if is_server { commands.start_server(command) } else { commands.run(command) };
            if ending? != Ending::SUCCESS {
                sys::hypercall(Hypercall::Mark(Mark::Failure));
                return commands.finish();
            }
            // What a server does after its answer belongs to the next operation.
            checkpoint_in_trace(number + 1);
            if number as usize == steps.len() {
                break;
            }
            commands.settle(QUIET)?;
            copies.add()?;
        }
        commands.settle(QUIET_AT_THE_END)?;
        commands.finish()?;
        copies.add()?;
        reply.program.copies = copies.digests();
        write_back()
    }
}

fn checkpoint_in_trace(number: u32) {
    sys::hypercall(Hypercall::Mark(Mark::Checkpoint(number)));
}

fn set_up(program: &Program, mut commands: Commands) -> Result<()> {
    let create = program.server.as_ref().and_then(|server| server.create.as_ref());
    let mut has_failed = false;
    if let Some(create) = create {
        has_failed = commands.start_server(create)? != Ending::SUCCESS;
    }
    for command in &program.setup {
        has_failed = has_failed || commands.run(command)? != Ending::SUCCESS;
    }
    commands.ask_server_to_stop()?;
    commands.finish()
}

/// Whether it has worked.
fn recover(program: &Program, commands: &mut Commands) -> Result<bool> {
    if let Some(server) = &program.server
        && commands.start_server(&server.start)? != Ending::SUCCESS
    {
        return Ok(false);
    }
    Ok(commands.run(&program.recover)? == Ending::SUCCESS)
}

/// What the kernel does by itself within a minute, in the order of its timers: it commits the
/// metadata, and later writes the data. That ends the trace's last operation.
fn write_back() -> Result<()> {
    neighbour::commit_metadata()?;
    checkpoint::sync()?;
    sys::hypercall(Hypercall::Mark(Mark::Success));
    Ok(())
}
