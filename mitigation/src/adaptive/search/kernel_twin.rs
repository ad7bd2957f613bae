//! The kernel module has this search in C. Given the same epochs, the two must decide alike.

use std::fmt::Write;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use fastrand::Rng;

use super::{Choice, EPOCH_NS, Load, Sample, Search};

const MODULE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/kernel");
const SEEDS: u64 = 100;
const WORLDS_PER_SEED: usize = 6;

/// A device and its writers. They need not be realistic, only lead the search everywhere.
struct World {
    load: Load,
    /// For each choice: the bytes, and the CPU time, in one nanosecond.
    outcomes: Vec<(f64, f64)>,
    noise: f64,
}

impl World {
    fn random(rng: &mut Rng) -> Self {
        let most_threads = rng.choice([3, 12, 100]).unwrap();
        let load = Load {
            threads: rng.u32(1..=most_threads),
            max_workers: rng.choice([0, 2, 80]).unwrap(),
        };
        let own_knee = 1.0 + f64::from(most_threads) * rng.f64();
        let workers_knee = 1.0 + f64::from(most_threads) * rng.f64();
        let worker_speed = 2.0 * rng.f64();
        // Near 0, all limits do about equally well, which tests the margins between them.
        let slope = rng.f64().powi(2);
        let outcome = |choice: Choice| {
            let limit = choice.strategy().limit().unwrap_or(u32::MAX);
            let writers = f64::from(limit.min(load.threads));
            let (knee, speed) =
                if choice.uses_workers() { (workers_knee, worker_speed) } else { (own_knee, 1.0) };
            let useful_writers = writers.min(knee * knee / writers);
            (speed * useful_writers.powf(slope), writers.powf(slope))
        };
        Self { load, outcomes: Choice::all().map(outcome).collect(), noise: rng.f64().powi(3) }
    }

    fn epoch(&self, choice: Choice, rng: &mut Rng) -> (Sample, Load) {
        let (bytes_per_ns, cpus) = self.outcomes[choice.index()];
        let luck = 1.0 + self.noise * (2.0 * rng.f64() - 1.0);
        let is_stalled = rng.u32(0..60) == 0;
        let busy_ns = rng.u64(EPOCH_NS..2 * EPOCH_NS);
        let epoch = Sample {
            ns: busy_ns + if is_stalled { rng.u64(0..20 * EPOCH_NS) } else { 0 },
            bytes: (busy_ns as f64 * bytes_per_ns * luck) as u64,
            cpu_ns: (busy_ns as f64 * cpus) as u64,
        };
        let is_miscounted = rng.u32(0..300) == 0;
        let threads =
            if is_miscounted { rng.u32(1..=2 * self.load.threads) } else { self.load.threads };
        (epoch, Load { threads, ..self.load })
    }
}

/// Returns the epochs that the library's search has had, as input for the twin, and its choices.
fn play(seed: u64) -> (String, Vec<Choice>) {
    let mut rng = Rng::with_seed(seed);
    let mut search = Search::new();
    let mut choice = Choice::Direct;
    let mut epochs = String::new();
    let mut choices = Vec::new();
    for _ in 0..WORLDS_PER_SEED {
        let world = World::random(&mut rng);
        // Only a long load reaches the longest holds.
        for _ in 0..rng.choice([30, 300, 300, 3000]).unwrap() {
            let (epoch, load) = world.epoch(choice, &mut rng);
            let (Sample { ns, bytes, cpu_ns }, Load { threads, max_workers }) = (epoch, load);
            writeln!(epochs, "{ns} {bytes} {cpu_ns} {threads} {max_workers}").unwrap();
            choice = search.next(epoch, load);
            choices.push(choice);
        }
    }
    (epochs, choices)
}

/// The module's search as a program, in a folder that goes with this value.
struct Twin {
    folder: PathBuf,
}

impl Twin {
    fn compile() -> Self {
        let folder = std::env::temp_dir().join(format!("pmbench-twin-{}", std::process::id()));
        fs::create_dir(&folder).unwrap();
        let twin = Self { folder };
        let command = "cc -Wall -Wextra -Werror -O1 search*.c test/play_search.c -o \"$0\"";
        let mut shell = Command::new("sh");
        shell.args(["-c", command]).arg(twin.folder.join("twin")).current_dir(MODULE);
        assert!(shell.status().unwrap().success(), "cannot compile the module's search");
        twin
    }

    fn play(&self, epochs: &str) -> String {
        let input = self.folder.join("epochs");
        fs::write(&input, epochs).unwrap();
        let mut program = Command::new(self.folder.join("twin"));
        let output = program.stdin(File::open(input).unwrap()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}

#[test]
fn the_kernel_module_decides_as_the_library_does() {
    let twin = Twin::compile();
    let mut was_chosen = [false; Choice::COUNT];
    for seed in 0..SEEDS {
        let (epochs, choices) = play(seed);
        let answers = twin.play(&epochs);
        assert_eq!(answers.lines().count(), choices.len());
        for (epoch, (answer, choice)) in answers.lines().zip(choices).enumerate() {
            let limit = choice.strategy().limit().unwrap_or(u32::MAX);
            assert_eq!(
                answer,
                format!("{} {limit}", choice.index()),
                "seed {seed}, epoch {epoch}: change mitigation/kernel/search*.c as the library has changed"
            );
            was_chosen[choice.index()] = true;
        }
    }
    assert_eq!(was_chosen, [true; Choice::COUNT], "the worlds have not led to every choice");
}
