//! A powercap folder with one socket.

use std::fs;
use std::time::Duration;

use anyhow::Result;

use super::model::Machine;
use super::{Model, Simulator};

/// The tick of the CPU time that the power follows. Shorter steps would show no more, and the
/// simulator's own CPU time counts as cost.
const STEP: Duration = Duration::from_millis(10);
const RANGE_UJ: f64 = 65_712_999_613.0;
/// Each zone's folder and name, its share of idle power, and its share of the load's.
const ZONES: [(&str, &str, f64, f64); 2] =
    [("intel-rapl:0", "package-0", 0.40, 0.75), ("intel-rapl:0:0", "dram", 0.13, 0.20)];

pub fn rapl(model: &Model) -> Result<Simulator> {
    // In memory, so that it causes no writes to a disk that is being measured.
    let mut builder = tempfile::Builder::new();
    let builder = builder.prefix("pmbench-powercap-");
    let root = builder.tempdir_in("/dev/shm").or_else(|_| builder.tempdir())?;
    for (folder, name, ..) in ZONES {
        let folder = root.path().join(folder);
        fs::create_dir(&folder)?;
        fs::write(folder.join("name"), format!("{name}\n"))?;
        fs::write(folder.join("max_energy_range_uj"), format!("{RANGE_UJ}\n"))?;
        fs::write(folder.join("energy_uj"), "0\n")?;
    }
    let (mut machine, mut counters_uj) = (Machine::new(model)?, [0.0; ZONES.len()]);
    Ok(Simulator::start(root.path().display().to_string(), STEP, move || {
        let step = machine.step();
        for ((folder, _, idle_share, load_share), counter) in ZONES.iter().zip(&mut counters_uj) {
            let watts = idle_share * step.idle_watts + load_share * step.load_watts;
            *counter = (*counter + watts * step.seconds * 1e6) % RANGE_UJ;
            let next = root.path().join(folder).join("next");
            let _ = fs::write(&next, format!("{counter:.0}\n"))
                .and_then(|()| fs::rename(&next, next.with_file_name("energy_uj")));
        }
    }))
}
