//! The start and the end of a process, and the tracer's way into its children.

use std::ffi::{CStr, c_char};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pmbench_channel::{ASAN_SETTING, Kind, Message, PMDK_SETTINGS, VARIABLE};
use pmbench_trace::Note;

use super::{forward, next, threads};
use crate::sys::lock::{self, Guard, lock};
use crate::sys::{raw, thread};
use crate::tracer::{PROCESSES, is_armed, token};

const PRELOAD: &str = "LD_PRELOAD";

/// The path of the channel, and that of this library.
static PATHS: OnceLock<[Vec<u8>; 2]> = OnceLock::new();
static FORK_TOKEN: AtomicU64 = AtomicU64::new(0);

unsafe extern "C" {
    static environ: *const *const c_char;
}

fn own_environment() -> u64 {
    // SAFETY: the C library has set it.
    unsafe { environ as u64 }
}

fn entries(environment: u64) -> impl Iterator<Item = &'static CStr> {
    let list = environment as *const *const c_char;
    // SAFETY: an environment is null, or strings up to a null pointer. They outlive the caller's work.
    (0..).map_while(move |at| unsafe {
        list.as_ref().and_then(|_| list.add(at).read().as_ref()).map(|text| CStr::from_ptr(text))
    })
}

fn value<'a>(entry: &'a CStr, name: &str) -> Option<&'a [u8]> {
    entry.to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

fn variable(environment: u64, name: &str) -> Option<&'static [u8]> {
    entries(environment).find_map(|entry| value(entry, name))
}

/// None outside pmbench.
pub(super) fn attach() -> Option<()> {
    let (channel, preloaded) =
        (variable(own_environment(), VARIABLE)?, variable(own_environment(), PRELOAD)?);
    let library = preloaded.split(|&byte| byte == b':').find(|path| path.starts_with(b"/proc/"))?;
    let [channel, _] = PATHS.get_or_init(|| [[channel, b"\0"].concat(), library.into()]);
    lock::attach(CStr::from_bytes_with_nul(channel).ok()?)?;
    // SAFETY: the handlers are there for as long as the process, and the other calls take numbers.
    unsafe {
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
        if libc::getppid() as u32 == lock::channel()?.settings.reader.load(Relaxed) {
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
        }
    }
    Some(())
}

/// The child must not get the tracer's tables while another thread changes them.
extern "C" fn before_fork() {
    if let Some(mut tracer) = is_armed().then(lock).flatten() {
        tracer.share();
        FORK_TOKEN.store(token(thread::current().id.get().into()), Relaxed);
        tracer.synchronize(Note::Release, FORK_TOKEN.load(Relaxed), None);
        tracer.keep();
    }
}

extern "C" fn in_parent() {
    drop(Guard::resume());
}

extern "C" fn in_child() {
    lock::become_child();
    raw::mask_signals(libc::SIG_UNBLOCK, thread::current().deferred.take());
    threads::synchronize(Note::Acquire, || FORK_TOKEN.load(Relaxed));
}

#[used]
#[unsafe(link_section = ".fini_array")]
static LEAVE: extern "C" fn() = leave;

/// A process that has accessed the file, and does not say this, was killed.
extern "C" fn leave() {
    let is_own = is_armed() && raw::process_id() == lock::process();
    if let Some(mut tracer) =
        is_own.then(lock).flatten().filter(|tracer| tracer.entered == lock::process())
    {
        tracer.synchronize(Note::Release, PROCESSES, None);
        tracer.send(Message::new(Kind::Exit, lock::process().into()), 0);
    }
}

#[unsafe(no_mangle)]
extern "C" fn _exit(status: i32) -> ! {
    leave();
    raw::exit(status as u64)
}

#[unsafe(no_mangle)]
extern "C" fn _Exit(status: i32) -> ! {
    _exit(status)
}

/// Says which program is started, and gives an environment with which it is traced.
fn prepare(program: *const c_char, environment: u64) -> u64 {
    let Some([channel, library]) = PATHS.get().filter(|_| !program.is_null()) else {
        return environment;
    };
    // SAFETY: the caller gives a string.
    let program = unsafe { CStr::from_ptr(program) }.to_bytes();
    raw::without_signals(|| {
        if let Some(mut tracer) = lock::lock_once() {
            let path =
                if program.contains(&b'/') { raw::absolute(program) } else { program.into() };
            tracer.send_with(Message::new(Kind::Exec, 0), &path);
        }
        let preloaded = variable(environment, PRELOAD).unwrap_or_default();
        let has_library = preloaded.split(|&byte| byte == b':').any(|path| path == library);
        if has_library && variable(environment, VARIABLE).is_some() {
            return environment;
        }
        let preload = if has_library { preloaded.into() } else { [library, preloaded].join(&b':') };
        let asan = Some(ASAN_SETTING).filter(|(name, _)| variable(environment, name).is_none());
        let settings = PMDK_SETTINGS.into_iter().chain(asan);
        let ours = [(PRELOAD, &preload[..]), (VARIABLE, &channel[..channel.len() - 1])];
        let ours = Vec::from_iter(
            ours.into_iter().chain(settings.map(|(name, value)| (name, value.as_bytes()))),
        );
        let kept = entries(environment)
            .filter(|entry| ours.iter().all(|(name, _)| value(entry, name).is_none()));
        let added = ours.iter().map(|(name, value)| {
            [name.as_bytes(), b"=", value, b"\0"].concat().leak().as_ptr() as u64
        });
        Vec::from_iter(kept.map(|entry| entry.as_ptr() as u64).chain(added).chain([0]))
            .leak()
            .as_ptr() as u64
    })
}

fn execute(function: u64, program: *const c_char, arguments: u64, environment: u64) -> u64 {
    let environment = prepare(program, environment);
    leave();
    forward(function, [program as u64, arguments, environment])
}

#[unsafe(no_mangle)]
extern "C" fn execve(program: *const c_char, arguments: u64, environment: u64) -> u64 {
    execute(next!(execve).address(), program, arguments, environment)
}

#[unsafe(no_mangle)]
extern "C" fn execvpe(program: *const c_char, arguments: u64, environment: u64) -> u64 {
    execute(next!(execvpe).address(), program, arguments, environment)
}

#[unsafe(no_mangle)]
extern "C" fn execv(program: *const c_char, arguments: u64) -> u64 {
    execve(program, arguments, own_environment())
}

#[unsafe(no_mangle)]
extern "C" fn execvp(program: *const c_char, arguments: u64) -> u64 {
    execvpe(program, arguments, own_environment())
}

macro_rules! spawns {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(child: u64, program: *const c_char, actions: u64, attributes: u64, arguments: u64, environment: u64) -> u64 {
            // What this process has done so far happens before the child.
            if let Some(mut tracer) = is_armed().then(lock).flatten() {
                tracer.share();
                tracer.synchronize(Note::Release, PROCESSES, None);
            }
            forward(next!($name).address(), [child, program as u64, actions, attributes, arguments, prepare(program, environment)])
        }
    )*};
}

spawns!(posix_spawn posix_spawnp);
