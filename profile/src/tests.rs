//! From made-up records to rows, under a made-up kernel.

use std::fs;

use pmbench_perf::{Body, Event, Mapping, Record, Task};
use tempfile::TempDir;

use super::*;
use crate::recording::Counter;

const KALLSYMS: &str = "\
0000000000001000 t do_idle
0000000000002000 t handle_softirqs
0000000000003000 t process_one_work
0000000000004000 t wb_workfn
0000000000005000 t memcpy
0000000000006000 t _raw_spin_unlock_irq
";
const DO_IDLE: u64 = 0x1008;
const HANDLE_SOFTIRQS: u64 = 0x2008;
const PROCESS_ONE_WORK: u64 = 0x3008;
const WB_WORKFN: u64 = 0x4008;
const MEMCPY: u64 = 0x5008;
const UNLOCK: u64 = 0x6008;

const IDLE: Task = Task { pid: 0, tid: 0 };
const SHELL: Task = Task { pid: 10, tid: 10 };
const CHILD: Task = Task { pid: 11, tid: 11 };
const CHILDS_THREAD: Task = Task { pid: 11, tid: 12 };

struct Machine {
    proc: TempDir,
    profiler: Profiler,
    counter: Counter,
    now_ns: u64,
}

impl Machine {
    /// Its window is open, and it runs a shell.
    fn new(kallsyms: &str) -> Self {
        let proc = tempfile::tempdir().unwrap();
        fs::write(proc.path().join("kallsyms"), kallsyms).unwrap();
        let kernel = Kernel::read(proc.path());
        let counter = Counter {
            landmarks: kernel.landmarks(),
            samples_idle_cpus: true,
            window_ns: 100..u64::MAX,
            ..Counter::default()
        };
        let profiler = Profiler { kernel, files: Files::default() };
        let mut machine = Self { proc, profiler, counter, now_ns: 100 };
        machine.exec(SHELL, "sh");
        machine
    }

    fn tell(&mut self, task: Task, body: Body) {
        self.counter.enter(Record { task, time_ns: self.now_ns, body });
    }

    /// Each program has its code at the same address.
    fn exec(&mut self, task: Task, name: &str) {
        self.tell(task, Body::Name { name: name.into(), is_exec: true });
        let mapping = Mapping {
            addresses: 0x40_0000..0x50_0000,
            offset: 0,
            file: (1, 1),
            path: self.proc.path().join(name),
            is_shared: false,
            is_code: true,
        };
        self.tell(task, Body::Map(mapping));
    }

    fn sample(&mut self, task: Task, mode: u64, ip: u64, stack: &[u64]) {
        let ids = task.pid as u64 | (task.tid as u64) << 32;
        let words = [&[9 | mode << 32, ip, ids, self.now_ns, stack.len() as u64], stack].concat();
        let event = Event::timer(PERIOD_NS).unwrap().with_kernel_stacks();
        self.counter.enter(Record::parse(&words, &event).unwrap());
    }

    fn in_kernel(&mut self, task: Task, stack: &[u64]) {
        self.sample(task, 1, stack[0], stack);
    }

    fn in_user_space(&mut self, task: Task, ip: u64) {
        self.sample(task, 2, ip, &[]);
    }

    /// `SAMPLES NAME in OBJECT` for each row.
    fn rows(&mut self, kind: ProfileKind) -> Vec<String> {
        let mut rows = self.profiler.name(&self.counter.tally).rows;
        rows.retain(|row| row.kind == kind);
        let describe = |row: &ProfileRow| {
            format!(
                "{:.0} {} in {}",
                row.cpu_seconds * 1e9 / PERIOD_NS as f64,
                row.name,
                row.object
            )
        };
        rows.iter().map(describe).collect()
    }
}

#[test]
fn a_sample_goes_to_what_its_thread_was_at_that_time() {
    let mut machine = Machine::new(KALLSYMS);
    machine.tell(CHILD, Body::Start { parent: SHELL });
    machine.in_user_space(CHILD, 0x40_0010);
    machine.exec(CHILD, "sqlite3");
    machine.tell(CHILDS_THREAD, Body::Start { parent: CHILD });
    machine.in_user_space(CHILDS_THREAD, 0x40_0010);
    machine.tell(CHILDS_THREAD, Body::Name { name: "sorter-3".into(), is_exec: false });
    machine.in_user_space(CHILDS_THREAD, 0x90_0000);
    machine.tell(CHILD, Body::Exit);
    machine.counter.processes.forget_ended(machine.now_ns);
    machine.in_kernel(CHILD, &[MEMCPY]);
    // Its number is used again.
    machine.tell(CHILD, Body::Start { parent: SHELL });
    machine.in_user_space(CHILD, 0x40_0010);
    machine.tell(CHILD, Body::Exit);
    machine.counter.processes.forget_ended(u64::MAX);
    machine.in_user_space(CHILD, 0x40_0010);

    assert_eq!(
        machine.rows(ProfileKind::Thread),
        ["2 sh in sh", "2 sqlite3 in sqlite3", "1 [unknown] in ", "1 sorter in sqlite3"]
    );
    assert_eq!(
        machine.rows(ProfileKind::Function),
        ["2 [sh] in sh", "2 [sqlite3] in sqlite3", "1 [unknown] in ", "1 memcpy in kernel"]
    );
}

#[test]
fn the_stack_tells_work_items_and_soft_interrupts_and_idle_time_is_left_out() {
    let mut machine = Machine::new(KALLSYMS);
    machine.in_kernel(IDLE, &[DO_IDLE]);
    machine.in_kernel(IDLE, &[MEMCPY, HANDLE_SOFTIRQS, DO_IDLE]);
    machine.in_kernel(SHELL, &[MEMCPY, HANDLE_SOFTIRQS, WB_WORKFN, PROCESS_ONE_WORK]);
    machine.in_kernel(SHELL, &[MEMCPY, WB_WORKFN, PROCESS_ONE_WORK]);
    machine.in_kernel(SHELL, &[UNLOCK, PROCESS_ONE_WORK]);
    assert_eq!(
        machine.rows(ProfileKind::Thread),
        ["2 softirq in kernel", "1 kworker in kernel", "1 kworker/wb_workfn in kernel"]
    );
}

#[test]
fn only_the_window_counts() {
    let mut machine = Machine::new(KALLSYMS);
    machine.counter.window_ns = 200..300;
    for now_ns in [199, 200, 299, 300] {
        machine.now_ns = now_ns;
        machine.in_kernel(SHELL, &[MEMCPY]);
    }
    assert_eq!(machine.rows(ProfileKind::Function), ["2 memcpy in kernel"]);
}

#[test]
fn a_module_that_was_loaded_meanwhile_has_its_names_and_no_more() {
    let mut machine = Machine::new(KALLSYMS);
    let with_module = format!("{KALLSYMS}0000000000900000 t nova_write\t[nova]\n");
    fs::write(machine.proc.path().join("kallsyms"), with_module).unwrap();
    fs::write(machine.proc.path().join("modules"), "nova 4096 1 - Live 0x900000 (O)\n").unwrap();
    machine.in_kernel(SHELL, &[0x90_0010]);
    machine.in_kernel(SHELL, &[0x90_1000]);
    assert_eq!(
        machine.rows(ProfileKind::Function),
        ["1 [kernel] in kernel", "1 nova_write in nova"]
    );
}

#[test]
fn losses_and_throttling_are_told_with_their_remedies() {
    let mut machine = Machine::new(KALLSYMS);
    machine.tell(IDLE, Body::Throttle);
    assert_eq!(machine.counter.tally.gaps(), [""; 0]);
    machine.tell(SHELL, Body::Throttle);
    machine.tell(SHELL, Body::Overflow(40));
    let [lost, throttled] = &machine.counter.tally.gaps()[..] else { panic!("not two gaps") };
    assert!(lost.contains("40 records") && lost.contains("sweep.interval"), "{lost}");
    assert!(throttled.contains("perf_event_max_sample_rate"), "{throttled}");
}
