//! Judges each sensor by what it has said during the stepped load.

use pmbench_collectors::{CpuTime, Quantity, Rapl};
use pmbench_schema::units::format_number;

use super::agreement::{Metered, Scope, judge_pairs};
use super::part::Part;
use super::response::{Fault, Response};
use super::steps::{Recording, Step, mean};
use crate::config::{Config, Sensor};
use crate::sensors::Sensors;

/// With more busy CPUs at rest, other programs are in every cost.
const MAX_IDLE_CPUS: f64 = 0.25;
/// CPU time may differ from what was asked by this share.
const CPU_TOLERANCE: f64 = 0.1;
/// A window of so many lags or refresh periods gets neither `meter-lag` nor `meter-stale`.
const PERIODS_PER_WINDOW: f64 = 5.0;
/// A meter that answers sooner needs no setting.
const NEGLIGIBLE_LAG_S: f64 = 0.5;

pub(super) fn judge(recording: &Recording, config: &Config, sensors: &Sensors) -> Vec<Part> {
    let mut parts = vec![Part::new("CPU time", cpu_time(recording))];
    let sensor_of =
        |name: &str| config.collectors.iter().find(|it| it.name == name).map(|it| &it.sensor);
    let mut metered = Vec::new();
    for (channel, amount) in &recording.window.amounts {
        let name = channel.name.as_str();
        if channel.quantity != Quantity::Joules || name.contains('/') {
            continue;
        }
        let series = recording.series.get(name).cloned().unwrap_or_default();
        let response =
            amount.clone().and_then(|_| Response::of(&recording.steps, &series).map_err(explain));
        let mark = if channel.simulated { " (simulated)" } else { "" };
        let mut part = Part::new(format!("{name}{mark}"), response.clone().map(describe));
        if let Ok(response) = response {
            let scope = match sensor_of(name) {
                Some(Sensor::Pdu(_)) => Scope::Wall,
                Some(Sensor::Serial(_) | Sensor::Relay(_)) => Scope::Rails,
                _ => Scope::Packages,
            };
            part.settings = settings(name, scope, response);
            metered.push(Metered { name, scope, response });
        }
        parts.push(part);
    }
    for skip in &sensors.skipped {
        let is_asked_for = skip.name != Rapl::NAME || sensor_of(Rapl::NAME).is_some();
        parts.push(match is_asked_for {
            true => Part::new(&skip.name, Err(skip.reason.clone())),
            false => Part::not_checked(&skip.name, &skip.reason),
        });
    }
    parts.extend(judge_pairs(metered));
    for count in recording.counts.iter().filter(|count| count.part.is_empty()) {
        parts.push(match &count.value {
            Ok(0.0) => Part::not_checked(
                &count.name,
                "the event counted nothing under a load that only keeps the CPUs busy",
            ),
            Ok(value) => {
                Part::new(&count.name, Ok(format!("the event counted {}", format_number(*value))))
            }
            Err(cause) => Part::new(&count.name, Err(cause.clone())),
        });
    }
    parts
}

fn cpu_time(recording: &Recording) -> Result<String, String> {
    recording.window.amount(CpuTime::BUSY)?;
    let level = |channel: &str, step: &Step| {
        let series = recording.series.get(channel);
        series.and_then(|series| mean(&step.tail(series, 0.8))).unwrap_or_default()
    };
    let (idle, loaded): (Vec<&Step>, Vec<&Step>) =
        recording.steps.iter().partition(|step| step.busy_cpus == 0);
    let at_rest = Vec::from_iter(idle.iter().map(|step| level(CpuTime::BUSY, step)));
    let at_rest = mean(&at_rest).unwrap_or_default();
    if at_rest > MAX_IDLE_CPUS {
        return Err(format!(
            "{at_rest:.2} CPUs are busy without any load, and would be in every cost; stop other programs (`top` shows them)"
        ));
    }
    let mut seen = Vec::new();
    for step in loaded {
        let (asked, counted) = (step.busy_cpus as f64, level(CpuTime::BUSY, step));
        if !((1.0 - CPU_TOLERANCE) * asked..=(1.0 + CPU_TOLERANCE) * asked + at_rest)
            .contains(&counted)
        {
            let cause = match level(CpuTime::STEAL, step) > CPU_TOLERANCE * asked / 2.0 {
                true => "the hypervisor takes CPU time away, so use dedicated CPUs",
                false => "look for other programs, a CPU quota, or a container's own /proc/stat",
            };
            return Err(format!("the kernel counts {counted:.2} busy CPUs for {asked}; {cause}"));
        }
        seen.push(format!("{counted:.2} for {asked}"));
    }
    Ok(format!("the kernel counts {at_rest:.2} busy CPUs at rest, and {}", seen.join(", ")))
}

fn describe(Response { idle_watts, busy_watts, lag_s, refresh_s }: Response) -> String {
    // They are upper bounds, and the sampler sees nothing shorter.
    let [lag_s, refresh_s] = [lag_s, refresh_s].map(|seconds| seconds.max(0.1));
    format!(
        "the meter follows the load from {idle_watts:.1} W to {busy_watts:.1} W, with a lag of \
         {lag_s:.1} s and a new reading within {refresh_s:.1} s"
    )
}

fn explain(fault: Fault) -> String {
    const SLOW: &str = "a BMC may need longer steps, as by `--time 10min`";
    match fault {
        Fault::TooFewReadings => {
            format!("the meter gave too few readings; lower its `interval`, and {SLOW}")
        }
        Fault::Frozen { watts } => {
            format!("the meter read {watts:.1} W all the time; restart it, and {SLOW}")
        }
        Fault::DoesNotFollow { idle_watts, busy_watts } => format!(
            "the meter does not follow each step of the load, with {idle_watts:.1} W at rest and \
             {busy_watts:.1} W under load; check that it meters this machine, and {SLOW}"
        ),
    }
}

/// The least values that this meter needs.
fn settings(name: &str, scope: Scope, response: Response) -> Vec<String> {
    if response.lag_s < NEGLIGIBLE_LAG_S {
        return Vec::new();
    }
    let lag_s = response.lag_s.ceil();
    let window_s = PERIODS_PER_WINDOW * lag_s;
    // Only a PDU has the key `lag`, which takes up to a minute.
    let against_lag = match scope == Scope::Wall && lag_s <= 60.0 {
        true => format!("collector.{name}.lag={lag_s}s"),
        false => format!("workload.ramp_time={lag_s}s"),
    };
    vec![against_lag, format!("workload.runtime={window_s}s"), format!("sweep.idle={window_s}s")]
}
