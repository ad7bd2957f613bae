//! The search against devices that are only formulas, in a time that is only a number.

use fastrand::Rng;

use super::*;
use crate::Strategy;

const GIB: f64 = (1u64 << 30) as f64;
const SETTLING_MS: u64 = 300;

/// The bandwidth of a device over its writers, in GiB/s.
#[derive(Clone, Copy, Debug)]
struct Curve {
    each: f64,
    peak: f64,
    /// Beyond this many writers, each further one takes `loss` of what is left.
    knee: f64,
    loss: f64,
}

impl Curve {
    fn at(self, writers: f64) -> f64 {
        let overloaded = self.peak * (1.0 - self.loss).powf((writers - self.knee).max(0.0));
        overloaded.max(self.peak / 20.0).min(self.each * writers)
    }

    fn random(rng: &mut Rng, each: f64) -> Self {
        let saturating_writers = 1.0 + 9.0 * rng.f64();
        let knee = saturating_writers + 3.0 * rng.f64();
        Self { each, peak: each * saturating_writers, knee, loss: 0.5 * rng.f64().powi(2) }
    }
}

const ONE_MODULE: Curve = Curve { each: 1.9, peak: 1.9, knee: 4.0, loss: 0.03 };
const ONE_REMOTE_MODULE: Curve = Curve { each: 0.73, peak: 1.11, knee: 3.0, loss: 0.57 };
const FOUR_MODULES: Curve = Curve { each: 1.9, peak: 7.5, knee: 8.0, loss: 0.03 };
const DRAM: Curve = Curve { each: 10.0, peak: 1e4, knee: 1e4, loss: 0.0 };

#[derive(Clone, Copy, Debug)]
struct World {
    threads: u32,
    local: Curve,
    /// If the threads are remote, the curve of their own copies.
    remote: Option<Curve>,
    /// What a worker achieves, over a thread that copies for itself on the same node.
    worker_speed: f64,
    /// The most GiB/s that the threads have to write.
    demand: f64,
    /// Each epoch's rate is off by up to this share.
    noise: f64,
}

impl World {
    fn local(threads: u32, local: Curve) -> Self {
        Self { threads, local, remote: None, worker_speed: 0.95, demand: f64::MAX, noise: 0.03 }
    }

    fn remote(threads: u32) -> Self {
        Self { remote: Some(ONE_REMOTE_MODULE), ..Self::local(threads, ONE_MODULE) }
    }

    fn load(self) -> Load {
        Load { threads: self.threads, max_workers: if self.remote.is_some() { 16 } else { 0 } }
    }

    /// GiB/s and s/GiB.
    fn outcome(self, strategy: Strategy) -> (f64, f64) {
        let writers = f64::from(strategy.limit().unwrap_or(u32::MAX).min(self.threads));
        let (curve, cpus_per_writer) = match strategy {
            Strategy::Workqueue { .. } => {
                (Curve { each: self.local.each * self.worker_speed, ..self.local }, 2.0)
            }
            _ => (self.remote.unwrap_or(self.local), 1.0),
        };
        if self.demand < curve.each {
            return (self.demand, cpus_per_writer / curve.each);
        }
        (curve.at(writers), cpus_per_writer * writers / curve.at(writers))
    }

    /// The outcome of every choice that there is.
    fn fixed_outcomes(self) -> Vec<(f64, f64)> {
        let is_possible = |choice: &Choice| match *choice {
            Choice::Workqueue(rung) => Choice::workers(rung, self.load()).is_some(),
            _ => true,
        };
        Choice::all().filter(is_possible).map(|choice| self.outcome(choice.strategy())).collect()
    }
}

struct Player {
    search: Search,
    choice: Choice,
    rng: Rng,
}

struct Played {
    gib_s: f64,
    s_per_gib: f64,
    most_used: Strategy,
}

impl Player {
    fn new(seed: u64) -> Self {
        Self { search: Search::new(), choice: Choice::Direct, rng: Rng::with_seed(seed) }
    }

    fn play(&mut self, world: World, ms: u64) -> Played {
        let mut total = Sample::default();
        let mut epochs_by_choice = [0; Choice::COUNT];
        while total.ns < ms * 1_000_000 {
            let (gib_s, s_per_gib) = world.outcome(self.choice.strategy());
            let luck = 1.0 + world.noise * (2.0 * self.rng.f64() - 1.0);
            let gib = gib_s * luck * EPOCH_NS as f64 / 1e9;
            let epoch = Sample {
                ns: EPOCH_NS,
                bytes: (gib * GIB) as u64,
                cpu_ns: (gib * s_per_gib * 1e9) as u64,
            };
            total.add(epoch);
            epochs_by_choice[self.choice.index()] += 1;
            self.choice = self.search.next(epoch, world.load());
        }
        let gib = total.bytes as f64 / GIB;
        let most_used = Choice::all().max_by_key(|choice| epochs_by_choice[choice.index()]);
        Played {
            gib_s: gib / (total.ns as f64 / 1e9),
            s_per_gib: total.cpu_ns as f64 / 1e9 / gib,
            most_used: most_used.unwrap().strategy(),
        }
    }

    fn settle_and_play(&mut self, world: World, ms: u64) -> Played {
        self.play(world, SETTLING_MS);
        self.play(world, ms)
    }
}

#[test]
fn it_follows_the_load_to_the_best_way_and_limit() {
    let slow_workers = World { worker_speed: 0.1, ..World::remote(2) };
    let light = World { demand: 0.1, ..World::local(16, ONE_MODULE) };
    let mut player = Player::new(1);
    for (world, expected) in [
        (World::local(1, ONE_MODULE), Strategy::None),
        (World::local(8, ONE_MODULE), Strategy::Semaphore { limit: 1 }),
        (World::local(8, FOUR_MODULES), Strategy::Semaphore { limit: 4 }),
        (World::remote(8), Strategy::Workqueue { limit: 1 }),
        (World::remote(1), Strategy::Workqueue { limit: 1 }),
        (slow_workers, Strategy::None),
        (World::local(200, DRAM), Strategy::None),
        (light, Strategy::None),
        (World::local(16, ONE_MODULE), Strategy::Semaphore { limit: 1 }),
        (World::local(1, DRAM), Strategy::None),
    ] {
        let played = player.settle_and_play(world, 1000);
        assert_eq!(played.most_used, expected, "{world:?}");
        let (gib_s, s_per_gib) = world.outcome(expected);
        assert!(played.gib_s > 0.95 * gib_s && played.s_per_gib < 1.08 * s_per_gib, "{world:?}");
    }
}

#[test]
fn on_any_curve_no_fixed_strategy_is_much_better() {
    for seed in 0..400 {
        let mut rng = Rng::with_seed(seed);
        let local_each = 0.5 + 4.0 * rng.f64();
        let remote_each = local_each * (0.2 + 0.8 * rng.f64());
        let world = World {
            remote: rng.bool().then(|| Curve::random(&mut rng, remote_each)),
            worker_speed: 0.3 + 0.7 * rng.f64(),
            ..World::local(rng.u32(1..=32), Curve::random(&mut rng, local_each))
        };
        let played = Player::new(seed).settle_and_play(world, 1000);

        let fixed = world.fixed_outcomes();
        let highest = fixed.iter().map(|(gib_s, _)| *gib_s).fold(0.0, f64::max);
        let fast = fixed.iter().filter(|(gib_s, _)| *gib_s >= 0.9 * highest);
        let cheapest = fast.map(|(_, s_per_gib)| *s_per_gib).fold(f64::MAX, f64::min);
        let ratios = (played.gib_s / highest, played.s_per_gib / cheapest);
        assert!(ratios.0 > 0.8 && ratios.1 < 1.15, "seed {seed}: {ratios:?} in {world:?}");
    }
}

#[test]
fn heavy_scatter_does_not_lead_it_astray() {
    for seed in 0..50 {
        for calm in [World::remote(8), World::local(12, FOUR_MODULES)] {
            let world = World { noise: 0.9, ..calm };
            let played = Player::new(seed).settle_and_play(world, 3000);
            let highest =
                world.fixed_outcomes().iter().map(|(gib_s, _)| *gib_s).fold(0.0, f64::max);
            assert!(played.gib_s > 0.8 * highest, "seed {seed}: {} in {world:?}", played.gib_s);
        }
    }
}

#[test]
fn a_choice_that_bad_luck_made_is_soon_corrected() {
    let world = World::remote(8);
    let mut player = Player::new(1);
    let misled = player.play(World { worker_speed: 0.02, ..world }, 300);
    assert!(matches!(misled.most_used, Strategy::Semaphore { .. }));
    let corrected = player.settle_and_play(world, 1000);
    assert_eq!(corrected.most_used, Strategy::Workqueue { limit: 1 });
}

#[test]
fn a_pause_of_the_writers_counts_against_no_choice() {
    let world = World::local(8, ONE_MODULE);
    let pause = Sample { ns: 2_000_000_000, bytes: 1 << 20, cpu_ns: 500_000 };
    let mut player = Player::new(1);
    let mut choices = Vec::new();
    for _ in 0..200 {
        choices.push(player.play(world, 9).most_used);
        player.choice = player.search.next(pause, world.load());
    }
    let best = choices.iter().filter(|&&choice| choice == Strategy::Semaphore { limit: 1 });
    assert!(best.count() > 185, "{choices:?}");
}
