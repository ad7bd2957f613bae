//! The parts that a sweep cannot do: loads that change, other devices, and pauses between writes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use pmbench_mitigation::Distance::{self, Local, Remote};
use pmbench_mitigation::{Copier, Curve, Medium, Strategy, Writer};
use pmbench_schema::units::GIB;

use crate::outcome::{COLUMNS, Contest, Outcome, Trial, median, name_of};
use crate::threads::{Control, Jobs, Pattern};

const REPETITIONS: usize = 3;
const RAMP: Duration = Duration::from_millis(300);
const WINDOW: Duration = Duration::from_millis(500);
/// Short, since a fixed strategy has nothing to learn.
const FIXED_RAMP: Duration = Duration::from_millis(50);

/// Other devices. With few cores, only a few writers can run at once, so the peaks come early.
const CURVES: [(&str, Distance, Curve); 6] = [
    ("peak of 0.5 at one writer, then flat", Local, |_, _| 0.5),
    ("peak of 4 at one writer, then 1/n", Local, |writers, _| 4.0 / f64::from(writers)),
    ("peak of 2.4 at two, then a cliff", Local, |writers, _| match writers {
        1 | 2 => 1.2 * f64::from(writers),
        _ => 0.2,
    }),
    ("no peak", Local, |writers, _| f64::from(writers)),
    ("remote at 90% of local", Remote, |_, distance| if distance == Remote { 1.7 } else { 1.9 }),
    ("remote at 20% of local", Remote, |_, distance| if distance == Remote { 0.6 } else { 3.0 }),
];

fn optane(distance: Distance) -> Medium {
    Medium::emulated_optane(Copier::fastest(), distance)
}

fn name(strategy: Strategy) -> String {
    let way = match strategy {
        Strategy::Semaphore { .. } => "semaphore",
        Strategy::Workqueue { .. } => "workqueue",
        Strategy::Adaptive => "adaptive",
        _ => "none",
    };
    name_of(way, strategy.limit())
}

fn trial(strategy: Strategy, medium: Medium, pattern: Pattern, jobs: usize) -> Result<Trial> {
    let writer = Writer::builder(strategy).medium(medium).build()?;
    let outcome = Jobs::run(&writer, pattern, |control| {
        control.set_jobs(jobs);
        sleep(if strategy == Strategy::Adaptive { RAMP } else { FIXED_RAMP });
        let start = control.totals();
        sleep(WINDOW);
        control.totals().since(start)
    });
    let most_used = writer.bytes_by_choice().into_iter().max_by_key(|(_, bytes)| *bytes);
    let chosen = most_used.map(|(choice, _)| name(choice)).unwrap_or_default();
    Ok(Trial { strategy: name(strategy), chosen, outcome })
}

fn contest(medium: &Medium, jobs: usize) -> Result<Contest> {
    let mut strategies = vec![Strategy::None, Strategy::Adaptive];
    for limit in [1, 2, 4] {
        strategies.extend([Strategy::Semaphore { limit }, Strategy::Workqueue { limit }]);
    }
    let mut order = strategies.repeat(REPETITIONS);
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let trials = order.into_iter().map(|it| trial(it, medium.clone(), Pattern::USUAL, jobs));
    Ok(Contest(trials.collect::<Result<_>>()?))
}

pub(crate) fn curves() -> Result<()> {
    println!("\n6 jobs on other devices; medians of {REPETITIONS} runs, as GiB/s and s/GiB.\n");
    println!("| Device | {COLUMNS}");
    for (description, distance, curve) in CURVES {
        let contest = contest(&Medium::emulated(Copier::fastest(), distance, curve), 6)?;
        println!("| {description} | {}", contest.row(contest.best_fixed()?));
    }
    Ok(())
}

/// Whether the device of [`CHANGING`] has become one that two writers saturate.
static HAS_CHANGED: AtomicBool = AtomicBool::new(false);
const CHANGING: Curve =
    |writers, _| if HAS_CHANGED.load(Relaxed) { f64::from(writers.min(2)) } else { 1.9 };

pub(crate) fn settling() -> Result<()> {
    const RUNS: usize = 9;
    let changing = Medium::emulated(Copier::fastest(), Local, CHANGING);
    println!("\nThe ms until `adaptive` meets its goals after a change, over {RUNS} runs.\n");
    println!("| Change | Median | Longest |\n|---|---|---|");
    for (change, medium, jobs_before, jobs) in [
        ("8 local jobs start", optane(Local), 0, 8),
        ("8 remote jobs start", optane(Remote), 0, 8),
        ("1 local job becomes 8", optane(Local), 1, 8),
        ("1 remote job becomes 8", optane(Remote), 1, 8),
        ("8 remote jobs become 1", optane(Remote), 8, 1),
        ("A device's peak moves from 1 writer to 2", changing, 8, 8),
    ] {
        HAS_CHANGED.store(true, Relaxed);
        let (_, best) = contest(&medium, jobs)?.best_fixed()?;
        let mut times_ms = Vec::new();
        for _ in 0..RUNS {
            HAS_CHANGED.store(false, Relaxed);
            let writer = Writer::builder(Strategy::Adaptive).medium(medium.clone()).build()?;
            times_ms.push(Jobs::run(&writer, Pattern::USUAL, |control| {
                control.set_jobs(jobs_before);
                sleep(if jobs_before > 0 { Duration::from_secs(1) } else { Duration::ZERO });
                control.set_jobs(jobs);
                HAS_CHANGED.store(true, Relaxed);
                ms_until_level_with(best, control)
            }));
        }
        let longest = times_ms.iter().copied().fold(0.0, f64::max);
        println!("| {change} | {:.0} | {longest:.0} |", median(times_ms.into_iter()));
    }
    Ok(())
}

/// When the first 200 ms begin that have 90% of the bandwidth of `best` at 1.15 times its cost.
fn ms_until_level_with(best: Outcome, control: &Control) -> f64 {
    const TICK: Duration = Duration::from_millis(10);
    const WINDOW_TICKS: usize = 20;
    let mut history = vec![control.totals()];
    for tick in 1..300usize {
        sleep(TICK);
        history.push(control.totals());
        let Some(first_tick) = tick.checked_sub(WINDOW_TICKS) else { continue };
        let outcome = history[tick].since(history[first_tick]);
        if outcome.gib_s >= 0.9 * best.gib_s && outcome.s_per_gib <= 1.15 * best.s_per_gib {
            return (history[first_tick].time - history[0].time).as_secs_f64() * 1e3;
        }
    }
    f64::INFINITY
}

pub(crate) fn hand_over() -> Result<()> {
    println!("\nOne local job and one worker, in µs a write over copying at once.\n");
    println!("| Write | Pause | Time | CPU time |\n|---|---|---|---|");
    for (kib, pause_us) in [(4, 0), (16, 0), (16, 10), (16, 200), (256, 0)] {
        let pattern = Pattern { write_bytes: kib << 10, pause: Duration::from_micros(pause_us) };
        let order = [Strategy::None, Strategy::Workqueue { limit: 1 }].repeat(REPETITIONS);
        let trials = order.into_iter().map(|strategy| trial(strategy, optane(Local), pattern, 1));
        let contest = Contest(trials.collect::<Result<_>>()?);
        let (direct, handed) = (contest.median_of("none"), contest.median_of("workqueue 1"));
        let us_per_write =
            |s_per_gib: f64| s_per_gib * pattern.write_bytes as f64 / GIB as f64 * 1e6;
        println!(
            "| {kib} KiB | {pause_us} | {:.1} | {:.1} |",
            us_per_write(1.0 / handed.gib_s - 1.0 / direct.gib_s),
            us_per_write(handed.s_per_gib - direct.s_per_gib),
        );
    }
    Ok(())
}
