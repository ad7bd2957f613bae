//! What sampling costs: the CPU time and memory of a running sweep, seen from outside.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pmbench_schema::{ENERGY_FILE, EnergyRow, read_rows};
use procfs::process::Process;

/// The zones of a server with two sockets.
const ZONES: [(&str, &str); 4] =
    [("0", "package-0"), ("0:0", "dram"), ("1", "package-1"), ("1:0", "dram")];
/// Long enough for the samples to outgrow their buffer at the shortest interval.
const SETTLING: Duration = Duration::from_secs(20);
const WATCHED: Duration = Duration::from_secs(30);

struct Usage {
    at: Instant,
    /// Of the thread that samples.
    sampler_ns: u64,
    /// Of the threads that read meters.
    meter_ns: u64,
    /// Of the sweep's process and the jobs' together.
    peak_kib: u64,
}

fn percent([first, last]: &[Usage; 2], of: fn(&Usage) -> u64) -> f64 {
    (of(last) - of(first)) as f64 / (last.at - first.at).as_nanos() as f64 * 100.0
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

pub(crate) fn sampler() -> Result<()> {
    let cost = percent(&with_rapl("100ms")?, |usage| usage.sampler_ns);
    println!(
        "\nSampler at 100 ms: {cost:.3}% of one CPU; goal under 0.2%: {}",
        verdict(cost < 0.2)
    );
    let [first, last] = with_rapl("10ms")?.map(|usage| usage.peak_kib);
    println!(
        "Peak memory at 10 ms: {first} KiB after {SETTLING:?}, {last} KiB after {:?}; goal no growth: {}",
        SETTLING + WATCHED,
        verdict(last <= first)
    );
    Ok(())
}

/// The simulator is another process, and sends each packet by itself as the device does.
pub(crate) fn powenetics() -> Result<()> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pmbench"));
    command.args(["meter", "simulate", "powenetics", "--time", "90s"]);
    let mut simulator = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let lines = BufReader::new(simulator.stdout.take().context("no output")?).lines();
    let table = lines.take(3).collect::<Result<Vec<_>, _>>()?.join("\n");
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let usage = watch(folder.path(), "100ms", &table, || Ok(()));
    simulator.kill()?;
    simulator.wait()?;

    let cost = percent(&usage?, |usage| usage.meter_ns);
    let rows: Vec<EnergyRow> = read_rows(&folder.path().join("out").join(ENERGY_FILE))?;
    let lost = rows
        .iter()
        .find_map(|row| row.power_w.and(row.lost_packets))
        .context("the meter was not read")?;
    println!(
        "\nPowenetics, 1000 packets a second: {cost:.3}% of one CPU, {lost} packets lost; goal under 0.5%: {}",
        verdict(cost < 0.5)
    );
    Ok(())
}

fn with_rapl(interval: &str) -> Result<[Usage; 2]> {
    let (folder, mut counters) = (tempfile::tempdir_in("/dev/shm")?, Vec::new());
    for (id, name) in ZONES {
        let zone = folder.path().join(format!("intel-rapl:{id}"));
        fs::create_dir(&zone)?;
        fs::write(zone.join("name"), name)?;
        fs::write(zone.join("max_energy_range_uj"), "262143328850")?;
        counters.push(File::create(zone.join("energy_uj"))?);
    }
    let start = Instant::now();
    let count = || {
        let text = format!("{:012}\n", start.elapsed().as_micros() * 40);
        Ok(counters.iter().try_for_each(|counter| counter.write_all_at(text.as_bytes(), 0))?)
    };
    watch(folder.path(), interval, "[[collector]]\nkind = 'rapl'\nroot = '.'", count)
}

/// Runs the null engine with one `collector`, and calls `meanwhile` every 50 ms.
fn watch(
    folder: &Path,
    interval: &str,
    collector: &str,
    meanwhile: impl Fn() -> Result<()>,
) -> Result<[Usage; 2]> {
    let end = SETTLING + WATCHED + Duration::from_millis(200);
    let config = format!(
        "workload = {{ runtime = '{end:?}', ramp_time = 0 }}\n\
         sweep = {{ repetitions = 1, idle = 0, interval = '{interval}' }}\n\
         target = [{{ name = 'null', engine = 'null' }}]\n{collector}"
    );
    fs::write(folder.join("bench.toml"), config)?;
    meanwhile()?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_pmbench"));
    command.args(["sweep", "bench.toml", "--strict", "--out", "out"]).current_dir(folder);
    let (mut sweep, start) =
        (command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?, Instant::now());
    let after = |time| {
        while start.elapsed() < time {
            meanwhile()?;
            sleep(Duration::from_millis(50));
        }
        usage(sweep.id())
    };
    let (first, last) = (after(SETTLING), after(SETTLING + WATCHED));
    ensure!(sweep.wait()?.success(), "the sweep failed");
    Ok([first?, last?])
}

fn usage(pid: u32) -> Result<Usage> {
    let sweep = Process::new(pid as i32)?;
    let mut usage = Usage { at: Instant::now(), sampler_ns: 0, meter_ns: 0, peak_kib: 0 };
    for task in sweep.tasks()? {
        let task = task?;
        let total = if task.tid == task.pid { &mut usage.sampler_ns } else { &mut usage.meter_ns };
        *total += task.schedstat()?.sum_exec_runtime;
    }
    let processes = procfs::process::all_processes()?.flatten();
    for status in processes.filter_map(|process| process.status().ok()) {
        if [status.pid, status.ppid].contains(&sweep.pid) {
            usage.peak_kib += status.vmhwm.context("the kernel gives no peak memory")?;
        }
    }
    Ok(usage)
}
