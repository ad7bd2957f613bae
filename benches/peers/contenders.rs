//! One job, as pmbench and as fio run it.

use std::fmt;
use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_schema::units::{GIB, MIB, format_size};
use procfs::CurrentSI;

/// Well above the CPU cache.
pub(crate) const SIZE: u64 = 512 * MIB;
pub(crate) const RAMP: Duration = Duration::from_millis(500);
const TMPFS: &str = "/dev/shm";

#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub(crate) engine: &'static str,
    pub(crate) rw: &'static str,
    pub(crate) bs: u64,
    pub(crate) numjobs: u32,
    pub(crate) runtime: Duration,
    /// On tmpfs, or else in anonymous memory.
    pub(crate) in_file: bool,
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {} {} × {}", self.engine, self.rw, format_size(self.bs), self.numjobs)
    }
}

pub(crate) struct Speed {
    pub(crate) iops: f64,
    pub(crate) gib_s: f64,
    pub(crate) cpu_s_per_gib: f64,
}

pub(crate) fn pmbench(&Job { engine, rw, bs, numjobs, runtime, in_file }: &Job) -> Result<Speed> {
    let folder = tempfile::tempdir()?;
    let backing = if in_file { format!("directory = '{TMPFS}'") } else { "memory = 'dram'".into() };
    let config = format!(
        "workload = {{ rw = '{rw}', bs = {bs}, size = {SIZE}, numjobs = {numjobs}, \
         runtime = '{runtime:?}', ramp_time = '{RAMP:?}' }}\n\
         sweep = {{ repetitions = 1, idle = 0 }}\n\
         target = [{{ name = 'ours', engine = '{engine}', {backing} }}]"
    );
    fs::write(folder.path().join("bench.toml"), config)?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_pmbench"));
    succeed(command.args(["sweep", "bench.toml", "--out", "out"]).current_dir(&folder))?;
    let run = pmbench_store::read_sweep(&folder.path().join("out"))?.runs.remove(0);
    let speed = || {
        run.lat_p99_ns?;
        Some(Speed {
            iops: run.iops?,
            gib_s: run.bandwidth_gib_s?,
            cpu_s_per_gib: run.cpu_s_per_gib?,
        })
    };
    speed().context("pmbench left a value empty")
}

pub(crate) fn fio(&Job { engine, rw, bs, numjobs, runtime, .. }: &Job) -> Result<Speed> {
    let folder = tempfile::tempdir_in(TMPFS)?;
    let run = |options: &str| {
        let common = format!("--name=peer --size={SIZE} --numjobs={numjobs} --group_reporting");
        let mut command = Command::new("fio");
        command.args(common.split(' ')).args(options.split(' ')).arg("--output-format=json");
        // Without this, libpmem would not take tmpfs for PM and would call msync.
        succeed(command.current_dir(&folder).env("PMEM_IS_PMEM_FORCE", "1"))
    };
    // The files are written first, so that fio's CPU time does not include that.
    if engine != "null" {
        run("--rw=write --bs=1m")?;
    }
    let timed = format!("--rw={rw} --bs={bs} --time_based --runtime={}ms", runtime.as_millis());
    // CPU time around the process would count a ramp whose bytes fio leaves out.
    // The mapped engine needs one to fault its pages in, and its CPU time is not compared.
    let options = match engine {
        "nt" => format!("--ioengine=libpmem --direct=1 --sync=1 --ramp_time=1 {timed}"),
        _ => format!("--ioengine={engine} {timed}"),
    };
    let before = busy_seconds()?;
    let output = run(&options)?;
    let cpu_seconds = busy_seconds()? - before;

    let json: serde_json::Value = serde_json::from_str(&output[output.find('{').unwrap_or(0)..])?;
    let side = &json["jobs"][0][if rw.ends_with("read") { "read" } else { "write" }];
    let field = |name| side[name].as_f64().with_context(|| format!("fio gave no {name}"));
    Ok(Speed {
        iops: field("iops")?,
        gib_s: field("bw_bytes")? / GIB as f64,
        cpu_s_per_gib: cpu_seconds / (field("io_bytes")? / GIB as f64),
    })
}

/// By another parser than pmbench's own.
fn busy_seconds() -> Result<f64> {
    let total = procfs::KernelStats::current()?.total;
    let interrupts = total.irq_ms().unwrap_or(0) + total.softirq_ms().unwrap_or(0);
    Ok((total.user_ms() + total.nice_ms() + total.system_ms() + interrupts) as f64 / 1e3)
}

fn succeed(command: &mut Command) -> Result<String> {
    let name = command.get_program().to_string_lossy().into_owned();
    let output = command
        .output()
        .with_context(|| format!("cannot run {name}; `setup/test` installs fio"))?;
    ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
