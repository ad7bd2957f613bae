//! Fork servers: a program that runs again and again is loaded and patched only once.
//!
//! A test's commands are shell scripts, so the shell still runs each time. Where it would execute a
//! program that has a fork server, it sends that its descriptors instead, waits, and exits with the
//! program's status. The server is a copy of an earlier run of that program, with the same arguments
//! and environment, which has stopped before the program's own first instruction. It forks for each
//! request, and takes over what its children have worked out.

mod lessons;
mod server;
mod socket;

use std::ffi::CStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use pmbench_channel::{Kind, MAX_PROGRAMS, Message, Program};

pub(crate) use lessons::{Discovery, teach};

use crate::files::{self, Executable};
use crate::sys::{lock, raw};

/// A shell's redirections reach no higher descriptors.
const DESCRIPTORS: u64 = 10;

/// The entry of the program that this process runs, if a shell has started it.
static OWN_PROGRAM: AtomicUsize = AtomicUsize::new(MAX_PROGRAMS);

/// The stages of a program, in their order.
#[derive(Clone, Copy)]
enum Stage {
    /// It has never used a traced file, so it is not worth a server.
    Unknown,
    /// Its next run starts a server.
    Wanted,
    /// Its server is starting or serves a run, or it cannot have one.
    Busy,
    Idle,
}

fn advance(program: &Program, from: Stage, to: Stage) -> bool {
    program.stage.compare_exchange(from as u8, to as u8, AcqRel, Acquire).is_ok()
}

fn inherited_descriptors() -> u32 {
    (0..DESCRIPTORS).filter(|&it| raw::is_inherited(it)).fold(0, |all, it| all | 1 << it)
}

/// A shell has its background jobs ignore Ctrl-C. It may signal them, which only the real process can take.
fn is_background_job() -> bool {
    let mut action = [0u64; 4];
    // SAFETY: it only writes the kernel's four words of an action.
    unsafe {
        raw::call(libc::SYS_rt_sigaction, [libc::SIGINT as u64, 0, action.as_mut_ptr() as u64, 8])
    };
    action[0] == libc::SIG_IGN as u64
}

/// Before this process executes a program, of which `words` has the path, the arguments and the
/// environment. If that has a fork server, this has it run, and does not return.
pub(crate) fn run_by_server<'a>(words: impl Iterator<Item = &'a CStr>) {
    let Some(forks) = lock::channel().map(|channel| &channel.forks) else { return };
    let command = forks.command.load(Relaxed);
    if command == 0 || files::executable() != Executable::Starter || is_background_job() {
        return;
    }
    let (mut hasher, descriptors) = (DefaultHasher::new(), inherited_descriptors());
    let folder = raw::status_of_path(c".".as_ptr() as u64).map(|it| (it.st_dev, it.st_ino));
    (command, descriptors, folder).hash(&mut hasher);
    for (number, word) in words.enumerate() {
        word.hash(&mut hasher);
        if number == 0 {
            // A shell tries each folder of its `PATH`, and a test may build its program anew.
            let Some(stat) = raw::status_of_path(word.as_ptr() as u64) else { return };
            let status = files::status_of(&stat);
            (status.inode, status.modified_ns).hash(&mut hasher);
        }
    }
    let key = hasher.finish().max(1);
    let has_key = |program: &Program| {
        program.key.compare_exchange(0, key, AcqRel, Acquire).err().is_none_or(|its| its == key)
    };
    let Some(number) = forks.programs.iter().position(has_key) else { return };
    let program = &forks.programs[number];
    if advance(program, Stage::Idle, Stage::Busy)
        && let Some((child, status)) = socket::request(forks.socket_path(number), descriptors)
    {
        exit_like(child, status);
    }
    program.descriptors.store(descriptors, Relaxed);
    program.starter.store(raw::process_id(), Release);
}

/// A shell cannot tell a signal from a status of 128 more.
fn exit_like(child: u32, status: i32) -> ! {
    if !libc::WIFEXITED(status) {
        raw::exit(128 + libc::WTERMSIG(status) as u64);
    }
    // However it has exited, it was not killed.
    if let Some(mut tracer) = lock::lock_once() {
        tracer.send(Message::new(Kind::Exit, child.into()));
    }
    raw::exit(libc::WEXITSTATUS(status) as u64)
}

/// This process uses a traced file, so its next runs should be spared what it has just done.
pub(crate) fn ask_for_server() {
    let programs = lock::channel().map_or(&[][..], |channel| &channel.forks.programs);
    if let Some(program) = programs.get(OWN_PROGRAM.load(Relaxed)) {
        advance(program, Stage::Unknown, Stage::Wanted);
    }
}

/// It returns in this process, and again in each child of the server that it may start.
///
/// # Safety
/// The process has one thread, and neither the program's code nor the tracer is at work.
pub(crate) unsafe fn start_server_if_wanted() {
    let Some(forks) = lock::channel().map(|channel| &channel.forks) else { return };
    let process = raw::process_id();
    let is_own =
        |program: &Program| program.starter.compare_exchange(process, 0, AcqRel, Relaxed).is_ok();
    let Some(number) = forks.programs.iter().position(is_own) else { return };
    OWN_PROGRAM.store(number, Relaxed);
    let program = &forks.programs[number];
    // A file that a library has opened by now would be shared by all runs.
    let open = (0..DESCRIPTORS)
        .filter(|&it| raw::open_flags(it).is_some())
        .fold(0, |all, it| all | 1 << it);
    if advance(program, Stage::Wanted, Stage::Busy) && open == program.descriptors.load(Relaxed) {
        // SAFETY: the caller's.
        unsafe { server::start(forks, number) };
    }
}
