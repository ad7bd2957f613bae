//! What sampling costs: the CPU time and memory of a running sweep, seen from outside.

use std::fs;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use procfs::process::Process;

/// The zones of a server with two sockets.
const ZONES: [(&str, &str); 4] =
    [("0", "package-0"), ("0:0", "dram"), ("1", "package-1"), ("1:0", "dram")];
/// Long enough for the samples to outgrow their buffer at the shortest interval.
const SETTLING: Duration = Duration::from_secs(10);
const WATCHED: Duration = Duration::from_secs(30);

struct Usage {
    at: Instant,
    /// Of the sweep's own process, which does all the sampling.
    cpu_ns: u64,
    /// Of that process and the jobs' together.
    peak_kib: u64,
}

pub(crate) fn report() -> Result<()> {
    let verdict = |met| if met { "met" } else { "MISSED" };
    let [first, last] = watch("100ms")?;
    let percent =
        (last.cpu_ns - first.cpu_ns) as f64 / (last.at - first.at).as_nanos() as f64 * 100.0;
    println!(
        "\nSampler at 100 ms: {percent:.3}% of one CPU; goal under 0.2%: {}",
        verdict(percent < 0.2)
    );
    let [first, last] = watch("10ms")?.map(|usage| usage.peak_kib);
    println!(
        "Peak memory at 10 ms: {first} KiB after {SETTLING:?}, {last} KiB after {:?}; goal no growth: {}",
        SETTLING + WATCHED,
        verdict(last <= first)
    );
    Ok(())
}

fn watch(interval: &str) -> Result<[Usage; 2]> {
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let zones = ZONES.map(|(id, _)| folder.path().join(format!("intel-rapl:{id}")));
    for (zone, (_, name)) in zones.iter().zip(ZONES) {
        fs::create_dir(zone)?;
        fs::write(zone.join("name"), name)?;
        fs::write(zone.join("max_energy_range_uj"), "262143328850")?;
    }
    let start = Instant::now();
    let count_until = |until: Duration| -> Result<()> {
        while start.elapsed() < until {
            for zone in &zones {
                fs::write(zone.join("next"), (start.elapsed().as_micros() * 40).to_string())?;
                fs::rename(zone.join("next"), zone.join("energy_uj"))?;
            }
            sleep(Duration::from_millis(50));
        }
        Ok(())
    };
    count_until(Duration::from_millis(10))?;

    let end = SETTLING + WATCHED + Duration::from_secs(1);
    let config = format!(
        "workload = {{ runtime = '{end:?}', ramp_time = 0 }}\n\
         sweep = {{ repetitions = 1, idle = 0, interval = '{interval}' }}\n\
         target = [{{ name = 'null', engine = 'null' }}]\n\
         collector = [{{ kind = 'rapl', root = '.' }}]"
    );
    fs::write(folder.path().join("bench.toml"), config)?;
    let mut command = Command::new(env!("CARGO_BIN_EXE_pmbench"));
    command.args(["sweep", "bench.toml", "--strict"]).current_dir(&folder);
    let mut sweep = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let after = |time| count_until(time).and_then(|()| usage(sweep.id()));
    let (first, last) = (after(SETTLING), after(SETTLING + WATCHED));
    ensure!(sweep.wait()?.success(), "the sweep failed");
    Ok([first?, last?])
}

fn usage(pid: u32) -> Result<Usage> {
    let (sweep, mut cpu_ns, mut peak_kib) = (Process::new(pid as i32)?, 0, 0);
    for task in sweep.tasks()? {
        cpu_ns += task?.schedstat()?.sum_exec_runtime;
    }
    let processes = procfs::process::all_processes()?.flatten();
    for status in processes.filter_map(|process| process.status().ok()) {
        if [status.pid, status.ppid].contains(&sweep.pid) {
            peak_kib += status.vmhwm.context("the kernel gives no peak memory")?;
        }
    }
    Ok(Usage { at: Instant::now(), cpu_ns, peak_kib })
}
