//! Measures the idle baseline and single runs.

mod checks;
mod record;
mod steadiness;

use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_collectors::{CpuTime, Quantity, Window};
use pmbench_schema::{Baseline, Phase as Stored};
pub(crate) use record::{Conditions, Record};
use steadiness::Steadiness;

use crate::interrupt;
use crate::sensors::Sensors;
use crate::store::Spool;
use crate::worker::{Phase, Report, Spec, Traffic, Worker};

/// What one run's window gave.
pub(crate) struct Measurement {
    window: Window,
    read_bytes: u64,
    write_bytes: u64,
    bandwidth_cv: Option<f64>,
    report: Report,
}

/// Samples the machine at rest, with the same sampler load as in a run.
pub(crate) fn idle(
    sensors: &mut Sensors,
    duration: Duration,
    spool: &mut Spool,
    tick: &mut dyn FnMut(),
) -> Result<Window> {
    sensors.sampler(None).measure(duration, interrupt::check, |interval| {
        tick();
        spool.record(Stored::Idle, interval)
    })
}

pub(crate) fn baseline(idle: &Window, first_run: u32) -> Baseline {
    let domains = idle.amounts.iter().filter(|(channel, _)| channel.quantity == Quantity::Joules);
    Baseline {
        first_run,
        seconds: idle.seconds,
        busy_cpus: idle.per_second(CpuTime::BUSY).ok(),
        power_w: domains
            .map(|(channel, _)| (channel.name.clone(), idle.per_second(&channel.name).ok()))
            .collect(),
    }
}

/// Starts the jobs, lets them ramp up, and samples the window while they go on.
pub(crate) fn run(
    spec: &Spec,
    sensors: &mut Sensors,
    spool: &mut Spool,
    tick: &mut dyn FnMut(),
) -> Result<Measurement> {
    let load = &spec.load;
    let worker = Worker::start(spec, &mut *tick)?;
    let mut traffic = worker.traffic();
    let mut sampler = sensors.sampler(Some(&mut traffic));
    if !load.ramp_time.is_zero() {
        sampler.measure(
            load.ramp_time,
            || worker.check(),
            |interval| {
                tick();
                spool.record(Stored::Ramp, interval)
            },
        )?;
    }

    let mut steadiness = Steadiness::new(load.runtime);
    worker.enter(Phase::Window);
    let window = sampler.measure(
        load.runtime,
        || worker.check(),
        |interval| {
            tick();
            steadiness.add(interval);
            spool.record(Stored::Window, interval)
        },
    )?;
    let report = worker.stop()?;

    let bytes = |name| window.amount(name).map(|bytes| bytes as u64).map_err(anyhow::Error::msg);
    let (read_bytes, write_bytes) = (bytes(Traffic::READ)?, bytes(Traffic::WRITE)?);
    ensure!(read_bytes + write_bytes > 0, "no operation ended within the window; raise `runtime`");
    Ok(Measurement {
        window,
        read_bytes,
        write_bytes,
        bandwidth_cv: steadiness.variation(),
        report,
    })
}
