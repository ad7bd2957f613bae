//! `cargo bench --bench crash`: a warm guest beside a boot, a crash image beside
//! a copy of its medium, and the replay beside the decoding alone. It needs `setup/guest`.
#![allow(clippy::print_stdout)]

use std::hint::black_box;
use std::io::Cursor;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use pmbench_crash_fs::{Campaign, Progress, Request};
use pmbench_model::{Model, Replay, Search, Site, SiteKind, Walk};
use pmbench_schema::units::{GIB, MIB, format_size};
use pmbench_trace::{Event, Fence, Flush, Medium, Reader, Record, Sizes, Stack, Writer};

const ROUNDS: usize = 5;
const CONFIGS: [&str; 4] = ["ext4-dax", "xfs-dax", "ext4-nvme", "ext4-pm-journal"];
const EVENTS: usize = 10_000_000;

fn main() -> Result<()> {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    guests(scratch.path())?;
    images();
    replay(&scratch.path().join("ext4-dax-1/tests/hello-world/trace"))
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

fn guests(scratch: &Path) -> Result<()> {
    println!(
        "| Config | Jobs | Images | Boot | One image | Boot / image | Images a second, in all |"
    );
    println!("|---|---|---|---|---|---|---|");
    let cpus = std::thread::available_parallelism()?.get();
    for (name, jobs) in [(CONFIGS[0], 1)].into_iter().chain(CONFIGS.map(|name| (name, cpus))) {
        let config =
            Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("configs/crash/{name}.toml"));
        let tests = ["hello-world", "rename-overwrite", "truncate"].map(String::from);
        let campaign = Campaign::plan(&Request {
            config: &config,
            overrides: &[],
            tests: &tests,
            ace: None,
            shard: None,
        })?;
        let times = Mutex::new([Vec::new(), Vec::new()]);
        let note = |progress: Progress| match (progress, times.lock()) {
            (Progress::Booted { took }, Ok(mut times)) => times[0].push(took.as_secs_f64()),
            (Progress::Recovered { took }, Ok(mut times)) => times[1].push(took.as_secs_f64()),
            _ => {}
        };
        let (out, start) = (scratch.join(format!("{name}-{jobs}")), Instant::now());
        let checked = campaign
            .run(&pmbench_store::Folder::claim(Some(&out), name)?, jobs, &note)?
            .coverage()
            .images;
        let rate = checked as f64 / start.elapsed().as_secs_f64();
        let [boots, images] = times.into_inner().ok().context("a thread has panicked")?;
        // The fastest boot, and the mean image with each guest's cold first one: both count against us.
        let boot = boots.into_iter().fold(f64::NAN, f64::min);
        let image = images.iter().sum::<f64>() / images.len() as f64;
        let (ms, ratio) = (image * 1e3, boot / image);
        println!(
            "| {name} | {jobs} | {checked} | {boot:.1} s | {ms:.0} ms | {ratio:.0} | {rate:.1} |"
        );
    }
    Ok(())
}

/// A medium that is full of data, with 16 lines in flight all over it.
fn images() {
    let record = |event| Record::bare(0, event);
    let media = [5 * MIB, GIB].map(|bytes| {
        let mut data = vec![0; bytes as usize];
        fastrand::Rng::with_seed(1).fill(&mut data);
        data
    });
    let replays = media.each_ref().map(|data| {
        let mut replay = Replay::new(Model::Px86, Sizes::default());
        replay.apply(&record(Event::Contents { medium: Medium::Pm, address: 0, data }));
        for address in (0..data.len() as u64).step_by(data.len() / 16) {
            replay.apply(&record(Event::Store {
                address,
                data: b"in flight",
                non_temporal: false,
            }));
        }
        replay
    });
    let site = Site { event: 0, stack: Stack::NONE, kind: SiteKind::Fence, operation: None };
    let make = |replay: &Replay| {
        let point = replay.failure_point(site);
        let images = point.select(&Search::exhaustive(1000, 1)).images;
        images.iter().for_each(|image| drop(black_box((point.image(image), image.digest()))));
    };
    let copy = |data: &Vec<u8>| xxhash_rust::xxh3::xxh3_128(black_box(&data.clone()));
    let round = |_| {
        [0, 1].map(|at| [seconds(|| make(&replays[at])) / 1000.0, seconds(|| copy(&media[at]))])
    };
    let rounds = Vec::from_iter((0..4 * ROUNDS + 1).map(round));
    println!(
        "\n| Medium | Making and hashing an image | Ratio to the first | Copying and hashing the medium |"
    );
    println!("|---|---|---|---|");
    for (at, data) in media.iter().enumerate() {
        let [ours, copy] =
            [0, 1].map(|way| median(rounds.iter().map(|round| round[at][way] * 1e6)));
        let ratio = median(rounds.iter().map(|round| round[at][0] / round[0][0]));
        println!(
            "| {} | {ours:.1} µs | {ratio:.2} | {copy:.0} µs |",
            format_size(data.len() as u64)
        );
    }
}

/// Each transaction changes two lines at random in 64 MiB, and then a flag.
fn transactions() -> Result<Vec<u8>> {
    let (mut writer, mut random) =
        (Writer::new(Vec::new(), Sizes::default())?, fastrand::Rng::with_seed(1));
    for _ in 0..EVENTS / 14 {
        let (lines, data) =
            ([(); 2].map(|()| random.u64(..MIB) * 64), random.u64(..).to_le_bytes());
        for (lines, words) in [(&lines[..], 4), (&[0], 1)] {
            for &line in lines {
                for address in (line..).step_by(8).take(words) {
                    writer.write(
                        Stack::NONE,
                        Event::Store { address, data: &data, non_temporal: false },
                    )?;
                }
                writer.write(Stack::NONE, Event::Flush { address: line, kind: Flush::Clwb })?;
            }
            writer.write(Stack::NONE, Event::Fence(Fence::Sfence))?;
        }
    }
    Ok(writer.finish()?)
}

fn repeated(trace: &Path) -> Result<Vec<u8>> {
    let (mut writer, mut events) = (Writer::new(Vec::new(), Sizes::default())?, 0);
    while events < EVENTS {
        let mut reader = Reader::open(trace)?;
        while let Some(record) = reader.read()? {
            if !matches!(record.event, Event::Contents { .. }) {
                writer.write(Stack::NONE, record.event)?;
                events += 1;
            }
        }
    }
    Ok(writer.finish()?)
}

/// Millions of events a second. Without a model, they are only decoded.
fn rate(trace: &Arc<[u8]>, model: Option<Model>) -> Result<f64> {
    let (start, mut events, mut sites) = (Instant::now(), 0, 0);
    let mut reader = Reader::new(Cursor::new(trace.clone()), "the trace")?;
    let mut walk = model.map(|model| Walk::new(model, Sizes::default()));
    while let Some(record) = reader.read()? {
        walk.iter_mut().for_each(|walk| walk.step(&record, &mut |_, _| sites += 1));
        events += 1;
    }
    ensure!(model.is_none() || sites > 0, "the replay has found no failure point");
    Ok(f64::from(events) / start.elapsed().as_secs_f64() / 1e6)
}

fn replay(ext4: &Path) -> Result<()> {
    println!(
        "\n| Trace, in millions of events a second | Decoding alone | px86 | suvi | eadr |\n|---|---|---|---|---|"
    );
    for (name, trace) in [
        ("hello-world on ext4-dax, repeated", repeated(ext4)?),
        ("Transactions on random lines", transactions()?),
    ] {
        let (trace, models) =
            (Arc::from(trace), [None].into_iter().chain(Model::ALL.iter().copied().map(Some)));
        let round = |_| models.clone().map(|model| rate(&trace, model)).collect::<Result<Vec<_>>>();
        let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
        let cells =
            (0..4).map(|at| format!(" {:.1} |", median(rounds.iter().map(|round| round[at]))));
        println!("| {name} |{}", String::from_iter(cells));
    }
    Ok(())
}
