//! A result folder with made-up numbers, of any size, as a two-socket machine
//! with a Powenetics would give it. The benchmark of `report` uses it too.

mod study;

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;
use pmbench_schema::units::GIB;
use pmbench_schema::{
    Baseline, EnergyRow, FORMAT, LatencyRow, Machine, Manifest, Phase, Run, Sample, Status,
    TargetInfo,
};
pub use study::Study;

/// Each domain's power at idle, and its share of the rise under load.
const DOMAINS: [(&str, f64, f64); 16] = [
    ("powenetics", 73.0, 1.0),
    ("powenetics/atx-3.3v", 4.0, 0.0),
    ("powenetics/atx-5v", 9.0, 0.01),
    ("powenetics/atx-5v-standby", 1.0, 0.0),
    ("powenetics/atx-12v", 23.0, 0.19),
    ("powenetics/eps-12v-1", 18.0, 0.4),
    ("powenetics/eps-12v-2", 18.0, 0.4),
    ("powenetics/eps-12v-3", 0.0, 0.0),
    ("powenetics/pcie-12v-1", 0.0, 0.0),
    ("powenetics/pcie-12v-2", 0.0, 0.0),
    ("rapl", 39.0, 0.95),
    ("rapl/package-0", 14.0, 0.52),
    ("rapl/package-0/dram", 7.0, 0.15),
    ("rapl/package-1", 12.0, 0.24),
    ("rapl/package-1/dram", 6.0, 0.04),
    ("pdu", 100.0, 1.08),
];
const OTHER_CHANNELS: [(&str, &str); 4] =
    [("io/read", "GiB/s"), ("io/write", "GiB/s"), ("cpu/busy", "CPUs"), ("cpu/steal", "CPUs")];
const INTERVAL_S: f64 = 0.1;

pub struct Synthetic {
    /// The first, the third and so on are overloaded by more than three jobs.
    pub targets: Vec<String>,
    /// If set, the second target is the first with this strategy, the fourth the third, and so on.
    pub strategy: Option<&'static str>,
    pub block_sizes: Vec<u64>,
    pub repetitions: u32,
    /// In a window, on each of 20 channels.
    pub samples: u32,
    /// A factor on every bandwidth.
    pub speed: f64,
    pub host: &'static str,
}

impl Synthetic {
    /// With 1 to 8 jobs, local and remote.
    pub fn of(targets: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let targets = targets.into_iter().map(Into::into).collect();
        Self {
            targets,
            strategy: None,
            block_sizes: vec![16384],
            repetitions: 3,
            samples: 5,
            speed: 1.0,
            host: "example",
        }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        let open = |name| csv::Writer::from_path(folder.join(name));
        let (mut runs, mut energy, mut samples) =
            (open("runs.csv")?, open("energy.csv")?, open("samples.csv")?);
        fs::write(
            folder.join("counters.csv"),
            "run,counter,part,value,unit,per_gib,simulated,note\n",
        )?;
        let mut latencies = open("latency.csv")?;
        self.sample(&mut samples, 1, Phase::Idle, 0.0)?;
        let all = self.runs();
        for run in &all {
            let rise = run.power_w.unwrap_or_default() - DOMAINS[0].1;
            for (name, idle, share) in DOMAINS {
                energy.serialize(EnergyRow {
                    run: run.run,
                    energy_domain: name.into(),
                    power_w: Some(idle + share * rise),
                    idle_power_w: Some(idle),
                    energy_j_per_gib: run.energy_j_per_gib.map(|cost| share * cost),
                    simulated: true,
                    ..EnergyRow::default()
                })?;
            }
            self.sample(&mut samples, run.run, Phase::Ramp, rise)?;
            self.sample(&mut samples, run.run, Phase::Window, rise)?;
            histogram(run).try_for_each(|bin| latencies.serialize(bin))?;
            runs.serialize(run)?;
        }
        [runs, energy, samples, latencies].iter_mut().try_for_each(csv::Writer::flush)?;
        Ok(fs::write(
            folder.join("manifest.json"),
            serde_json::to_vec_pretty(&self.manifest(all.len()))?,
        )?)
    }

    fn manifest(&self, runs: usize) -> Manifest {
        let numa_nodes = [(0, (0..8).collect()), (1, (8..16).collect())].into();
        let power_w = DOMAINS.iter().map(|&(name, idle, _)| (name.into(), Some(idle))).collect();
        Manifest {
            format: FORMAT,
            name: "synthetic".into(),
            finished: Some(String::new()),
            planned_runs: runs as u32,
            machine: Machine { host: self.host.into(), cpus: 16, numa_nodes, ..Machine::default() },
            targets: (0..self.targets.len()).map(|target| self.info(target)).collect(),
            baselines: vec![Baseline { first_run: 1, power_w, ..Baseline::default() }],
            ..Manifest::default()
        }
    }

    fn strategy_of(&self, target: usize) -> Option<&'static str> {
        self.strategy.filter(|_| target % 2 == 1)
    }

    fn info(&self, target: usize) -> TargetInfo {
        let unmitigated = self.strategy_of(target).map(|_| self.targets[target - 1].clone());
        TargetInfo {
            name: self.targets[target].clone(),
            description: "made up".into(),
            unmitigated,
        }
    }

    fn runs(&self) -> Vec<Run> {
        let mut runs = Vec::new();
        for repetition in 1..=self.repetitions {
            for (target, &bs) in (0..self.targets.len())
                .flat_map(|at| self.block_sizes.iter().map(move |bs| (at, bs)))
            {
                for (numa, jobs) in ["local", "remote"]
                    .into_iter()
                    .flat_map(|numa| (1..=8).map(move |jobs| (numa, jobs)))
                {
                    runs.push(Run {
                        run: runs.len() as u32 + 1,
                        ..self.run(target, bs, numa, jobs, repetition)
                    });
                }
            }
        }
        runs
    }

    fn run(&self, target: usize, bs: u64, numa: &str, numjobs: u32, repetition: u32) -> Run {
        let (jobs, is_limited) = (f64::from(numjobs), target % 2 == 1);
        let (distance, penalty) = if numa == "local" { (1.0, 0.08) } else { (0.7, 0.9) };
        let overload = if is_limited { 1.0 } else { 1.0 + penalty * (jobs - 3.0).max(0.0) };
        let peak = 1.9 * self.speed * distance * 0.95f64.powi(target as i32) * bs as f64
            / (bs as f64 + 1024.0);
        let noise = 1.0 + 0.005 * (f64::from((repetition + numjobs) % 3) - 1.0);
        let bandwidth = peak * (0.6 * jobs).min(1.0) / overload * noise;
        let busy = if is_limited { jobs.min(3.0) + 0.1 * jobs } else { jobs };
        let (rise, seconds) = ((30.0 + 5.5 * busy) / noise, f64::from(self.samples) * INTERVAL_S);
        let latency =
            |factor: f64| Some((factor * jobs * bs as f64 / GIB as f64 / bandwidth * 1e9) as u64);
        let strategy = self.strategy_of(target);
        let is_adaptive = strategy == Some("adaptive");
        let way = if numa == "local" || repetition == 1 { "semaphore" } else { "workqueue" };
        Run {
            strategy: strategy.map(String::from),
            limit: strategy.filter(|_| !is_adaptive).map(|_| 3),
            chosen_way: is_adaptive.then(|| way.into()),
            chosen_limit: is_adaptive.then_some(3),
            chosen_share: is_adaptive.then_some(0.6 + 0.1 * f64::from(repetition)),
            target: self.targets[target].clone(),
            engine: "sync".into(),
            rw: "randwrite".into(),
            bs_bytes: Some(bs),
            numjobs: Some(numjobs),
            numa: numa.into(),
            repetition,
            status: Status::Ok,
            bytes: Some((bandwidth * seconds * GIB as f64) as u64),
            seconds: Some(seconds),
            cpu_seconds: Some(busy * seconds),
            cpu_user_seconds: Some(0.1 * busy * seconds),
            cpu_system_seconds: Some(0.85 * busy * seconds),
            cpu_irq_seconds: Some(0.05 * busy * seconds),
            active_cpus: Some(busy),
            bandwidth_gib_s: Some(bandwidth),
            cpu_s_per_gib: Some(busy / bandwidth),
            energy_domain: Some(DOMAINS[0].0.into()),
            power_w: Some(DOMAINS[0].1 + rise),
            idle_power_w: Some(DOMAINS[0].1),
            energy_j_per_gib: Some(rise / bandwidth),
            lat_p50_ns: latency(0.9),
            lat_p90_ns: latency(1.3),
            lat_p99_ns: latency(2.5),
            lat_p999_ns: latency(6.0),
            runtime_s: Some(seconds),
            emulated: true,
            simulated: true,
            bytes_source: "pmbench".into(),
            ..Run::default()
        }
    }

    fn sample(&self, to: &mut csv::Writer<File>, run: u32, phase: Phase, rise: f64) -> Result<()> {
        let count = if phase == Phase::Ramp { self.samples.div_ceil(15) } else { self.samples };
        for tick in 1..=count {
            let time_s = (f64::from(tick) * INTERVAL_S * 1e6).round() / 1e6;
            let load =
                if phase == Phase::Ramp { rise * f64::from(tick) / f64::from(count) } else { rise };
            let ripple = 1.0 + 0.01 * f64::from(tick * tick + run).sin();
            let watts = DOMAINS
                .iter()
                .map(|&(name, idle, share)| (name, "W", (idle + share * load) * ripple));
            for (channel, unit, value) in
                watts.chain(OTHER_CHANNELS.map(|(name, unit)| (name, unit, ripple)))
            {
                to.serialize(Sample {
                    run,
                    phase,
                    time_s,
                    channel,
                    value: Some((value * 1e9).round() / 1e9),
                    unit,
                })?;
            }
        }
        Ok(())
    }
}

/// 100,000 operations that have the percentiles of `run`.
fn histogram(run: &Run) -> impl Iterator<Item = LatencyRow> {
    let [p50, p90, p99, p999] = [run.lat_p50_ns, run.lat_p90_ns, run.lat_p99_ns, run.lat_p999_ns]
        .map(Option::unwrap_or_default);
    let edges = [p50 / 2, p50, p90, p99, p999, 3 * p999];
    let counts = [50_000, 40_000, 9_000, 900, 100];
    let bin = move |(at, count): (usize, u64)| LatencyRow {
        run: run.run,
        from_ns: edges[at],
        to_ns: edges[at + 1],
        count,
    };
    counts.into_iter().enumerate().map(bin)
}
