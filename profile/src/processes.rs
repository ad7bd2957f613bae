//! The names and the code of all processes, as they were at the time of the last record.
//!
//! The kernel's records keep them up to date, so a process is known however short its life.

use std::fs;
use std::rc::Rc;

use pmbench_perf::{Body, Mapping, Ranges, Record, Task};
use procfs::process::{StatFlags, all_processes};
use rustc_hash::FxHashMap;

use crate::files::CodeFile;
use crate::tally::{Place, Thread};
use crate::thread_names;

/// The kernel announces the end of a thread before it has freed its memory and closed its files.
const AFTERLIFE_NS: u64 = 10_000_000_000;

#[derive(Default)]
pub(crate) struct Processes(FxHashMap<i32, Process>);

#[derive(Default)]
struct Process {
    /// That of its first thread.
    name: Rc<str>,
    is_kernel: bool,
    /// Shared with its parent until one of them maps something.
    code: Rc<Ranges<Code>>,
    threads: FxHashMap<i32, Member>,
}

/// A thread of a process.
struct Member {
    name: Rc<str>,
    ended_ns: Option<u64>,
}

#[derive(Clone)]
struct Code {
    file: Rc<CodeFile>,
    /// The address that the file's first byte would have.
    origin: u64,
}

impl Processes {
    pub(crate) fn read() -> Self {
        let mut all = Self::default();
        for found in all_processes().into_iter().flatten().flatten() {
            let Ok(stat) = found.stat() else { continue };
            let pid = stat.pid;
            let is_kernel = stat.flags & StatFlags::PF_KTHREAD.bits() != 0;
            let mut process = Process { name: stat.comm.into(), is_kernel, ..Process::default() };
            for tid in found.tasks().into_iter().flatten().flatten().map(|thread| thread.tid) {
                let Some(name) = read_name(Task { pid, tid }) else { continue };
                process.threads.insert(tid, Member { name, ended_ns: None });
                // The first thread has no mappings if it has ended before the others.
                if process.code.is_empty() && !is_kernel {
                    let mappings = Mapping::all_of(Task { pid, tid });
                    mappings.into_iter().filter(|it| it.is_code).for_each(|it| process.map(it));
                }
            }
            all.0.insert(pid, process);
        }
        all
    }

    /// Records must come in the order of their time.
    pub(crate) fn enter(&mut self, Record { task, time_ns, body }: Record) {
        // These are the idle task, and all that are outside our PID namespace.
        if task.pid <= 0 {
            return;
        }
        match body {
            Body::Start { parent } => self.start(task, parent),
            Body::Name { name, is_exec } => {
                let process = self.0.entry(task.pid).or_default();
                if is_exec {
                    *process = Process::default();
                }
                let name = Rc::<str>::from(name);
                if task.tid == task.pid {
                    process.name = name.clone();
                }
                process.threads.insert(task.tid, Member { name, ended_ns: None });
            }
            Body::Map(mapping) => {
                if let Some(process) = self.0.get_mut(&task.pid) {
                    process.map(mapping);
                }
            }
            Body::Exit => {
                let process = self.0.get_mut(&task.pid);
                if let Some(member) = process.and_then(|it| it.threads.get_mut(&task.tid)) {
                    member.ended_ns = Some(time_ns);
                }
            }
            _ => {}
        }
    }

    /// A new thread has the name of the one that started it, and a new process has its code too.
    fn start(&mut self, task: Task, parent: Task) {
        let Some((elder, member)) = self.find(parent) else {
            if task.pid != parent.pid {
                self.0.remove(&task.pid);
            }
            return;
        };
        // Newer kernels name their threads as they make them, which leaves no record.
        let given_name = elder.is_kernel.then(|| read_name(task)).flatten();
        let name = given_name.unwrap_or_else(|| member.name.clone());
        if task.pid != parent.pid {
            let process = Process {
                name: name.clone(),
                is_kernel: elder.is_kernel,
                code: elder.code.clone(),
                threads: FxHashMap::default(),
            };
            self.0.insert(task.pid, process);
        }
        let process = self.0.entry(task.pid).or_default();
        process.threads.insert(task.tid, Member { name, ended_ns: None });
    }

    pub(crate) fn forget_ended(&mut self, now_ns: u64) {
        self.0.retain(|_, process| {
            let is_recent = |ended_ns: u64| now_ns.saturating_sub(ended_ns) < AFTERLIFE_NS;
            process.threads.retain(|_, member| member.ended_ns.is_none_or(is_recent));
            !process.threads.is_empty()
        });
    }

    fn find(&self, task: Task) -> Option<(&Process, &Member)> {
        let process = self.0.get(&task.pid)?;
        Some((process, process.threads.get(&task.tid)?))
    }

    pub(crate) fn thread(&self, task: Task) -> Thread {
        let Some((process, Member { name, .. })) = self.find(task) else { return Thread::Unknown };
        if process.is_kernel {
            return Thread::Kernel(thread_names::of_kernel_thread(name).into());
        }
        // The number in a program's name, as in `sqlite3`, counts no threads.
        let name = if *name == process.name {
            name.clone()
        } else {
            thread_names::without_number(name).into()
        };
        Thread::User { name, process: process.name.clone() }
    }

    /// For an address in user space.
    pub(crate) fn place(&self, task: Task, address: u64) -> Place {
        let Some(process) = self.0.get(&task.pid) else { return Place::Unknown };
        match process.code.get(address) {
            Some((_, Code { file, origin })) => {
                Place::File { file: file.clone(), offset: address.wrapping_sub(*origin) }
            }
            None => Place::NoFile { process: process.name.clone() },
        }
    }
}

fn read_name(Task { pid, tid }: Task) -> Option<Rc<str>> {
    let line = fs::read(format!("/proc/{pid}/task/{tid}/comm")).ok()?;
    Some(String::from_utf8_lossy(line.strip_suffix(b"\n")?).into())
}

impl Process {
    fn map(&mut self, mapping: Mapping) {
        let addresses = mapping.addresses.clone();
        let origin = addresses.start.wrapping_sub(mapping.offset);
        // Code without a file was made at run time.
        let has_file = mapping.file.1 != 0 || mapping.path.as_os_str() == "[vdso]";
        let code = has_file.then(|| Code { file: Rc::new(CodeFile(mapping)), origin });
        Rc::make_mut(&mut self.code).set(&addresses, code);
    }
}
