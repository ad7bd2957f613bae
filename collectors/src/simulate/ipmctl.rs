//! What `ipmctl show -dimm -performance` would print for two modules.

use std::time::Instant;

use anyhow::{Error, Result};

use crate::ipmctl::{COUNTERS, SIMULATED};
use crate::{Collector, CpuTime};

/// What a busy CPU adds to each counter of each module in a second: 1 GiB of
/// writes in all, amplified 1.4 times, and a tenth of that in reads.
const RATES: [f64; 4] = [1.5, 1.4, 0.1, 1.0];
const UNITS_PER_MODULE: f64 = (1 << 23) as f64;

/// Its standard output and its standard error.
pub fn ipmctl(xml: bool) -> Result<(String, &'static str)> {
    let mut busy = [Ok(0.0)];
    CpuTime::open()?.read(Instant::now(), &mut busy);
    let busy_seconds = busy[0].clone().map_err(Error::msg)?;

    let mut lines = Vec::new();
    for id in ["0x0001", "0x0101"] {
        lines.push(if xml {
            format!(" <DimmPerformance>\n  <DimmID>{id}</DimmID>")
        } else {
            format!("---DimmID={id}---")
        });
        for prefix in ["", "Total"] {
            for ((key, _), rate) in COUNTERS.iter().zip(RATES) {
                let value = format!("0x{:032x}", (busy_seconds * rate * UNITS_PER_MODULE) as u128);
                lines.push(if xml {
                    format!("  <{prefix}{key}>{value}</{prefix}{key}>")
                } else {
                    format!("   {prefix}{key}={value}")
                });
            }
        }
        lines.extend(xml.then(|| " </DimmPerformance>".into()));
    }
    let text = lines.join("\n");
    let wrapped = || {
        format!("<?xml version=\"1.0\"?>\n<DimmPerformanceList>\n{text}\n</DimmPerformanceList>")
    };
    Ok((if xml { wrapped() } else { text.clone() }, SIMULATED))
}
