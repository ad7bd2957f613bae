use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use super::*;

const JOULE: u64 = 1_000_000;
const RANGE: u64 = 65_712_999_613;

/// A powercap tree, and a clock that the test moves.
struct Tree {
    root: TempDir,
    now: Instant,
}

impl Tree {
    fn new(zones: &[(&str, &str, u64)]) -> Self {
        let tree = Self { root: TempDir::new().unwrap(), now: Instant::now() };
        for &(folder, name, energy_uj) in zones {
            fs::create_dir_all(tree.root.path().join(folder)).unwrap();
            tree.write(folder, "name", name);
            tree.write(folder, "max_energy_range_uj", RANGE);
            tree.write(folder, "energy_uj", energy_uj);
        }
        tree
    }

    fn write(&self, folder: &str, file: &str, value: impl std::fmt::Display) {
        fs::write(self.root.path().join(folder).join(file), format!("{value}\n")).unwrap();
    }

    fn open(&mut self) -> Rapl {
        let mut rapl = Rapl::open(self.root.path()).unwrap();
        self.read_after(&mut rapl, 0.0);
        rapl
    }

    fn read_after(&mut self, rapl: &mut Rapl, seconds: f64) -> BTreeMap<String, Reading> {
        self.now += Duration::from_secs_f64(seconds);
        let names: Vec<_> = rapl.channels().into_iter().map(|channel| channel.name).collect();
        let mut readings = vec![Ok(f64::NAN); names.len()];
        rapl.read(self.now, &mut readings);
        names.into_iter().zip(readings).collect()
    }
}

#[test]
fn packages_and_dram_count_once_and_sockets_go_by_name() {
    let zones = [
        ("intel-rapl:0", "package-1", 0),
        ("intel-rapl:0:0", "core", 0),
        ("intel-rapl:0:1", "dram", 0),
        ("intel-rapl:1", "psys", 0),
        ("intel-rapl:2", "package-0", 0),
        ("intel-rapl:2/intel-rapl:2:0", "dram", 0),
        ("intel-rapl-mmio:0", "package-0", 0),
    ];
    let mut tree = Tree::new(&zones);
    let root = tree.root.path();
    std::os::unix::fs::symlink(root.join(zones[2].0), root.join("intel-rapl:0/intel-rapl:0:1"))
        .unwrap();
    let mut rapl = tree.open();
    for (bit, (folder, ..)) in zones.iter().enumerate() {
        tree.write(folder, "energy_uj", JOULE << bit);
    }
    let expected = [
        ("rapl", 1.0 + 4.0 + 16.0 + 32.0),
        ("rapl/package-0", 16.0),
        ("rapl/package-0/dram", 32.0),
        ("rapl/package-1", 1.0),
        ("rapl/package-1/core", 2.0),
        ("rapl/package-1/dram", 4.0),
        ("rapl/psys", 8.0),
    ];
    let expected = expected.map(|(name, joules)| (name.to_owned(), Ok(joules)));
    assert_eq!(tree.read_after(&mut rapl, 0.1), expected.into());
    assert!(rapl.channels().iter().all(|channel| channel.simulated));
}

#[test]
fn dies_count_unless_they_mirror_one_counter() {
    for (second_die, total) in [(7 * JOULE, 3.0), (500 * JOULE, 6.0)] {
        let mut tree = Tree::new(&[
            ("intel-rapl:0", "package-0-die-0", 7 * JOULE),
            ("intel-rapl:1", "package-0-die-1", second_die),
        ]);
        let mut rapl = tree.open();
        tree.write("intel-rapl:0", "energy_uj", 10 * JOULE);
        tree.write("intel-rapl:1", "energy_uj", second_die + 3 * JOULE);
        assert_eq!(tree.read_after(&mut rapl, 0.1)["rapl"], Ok(total));
    }
}

#[test]
fn a_broken_zone_empties_itself_and_the_total_only() {
    let mut tree = Tree::new(&[("intel-rapl:0", "package-0", 0), ("intel-rapl:1", "package-1", 0)]);
    let mut rapl = tree.open();
    tree.write("intel-rapl:0", "energy_uj", JOULE);
    tree.write("intel-rapl:1", "energy_uj", "garbage");
    let readings = tree.read_after(&mut rapl, 0.1);
    assert_eq!(readings["rapl/package-0"], Ok(1.0));
    for name in ["rapl", "rapl/package-1"] {
        assert!(readings[name].as_ref().unwrap_err().contains("intel-rapl:1/energy_uj"));
    }
}

#[test]
fn resets_standstills_and_long_gaps_are_faults() {
    for (next_uj, seconds, cause) in [
        (5, 0.1, "jumped"),
        (9000 * JOULE, 2.0, "stopped counting"),
        (9001 * JOULE, 100.0, "wrapped twice"),
    ] {
        let mut tree = Tree::new(&[("intel-rapl:0", "package-0", 9000 * JOULE)]);
        let mut rapl = tree.open();
        tree.write("intel-rapl:0", "energy_uj", next_uj);
        let fault = tree.read_after(&mut rapl, seconds)["rapl"].clone().unwrap_err();
        assert!(fault.contains(cause), "{fault}");
    }
}

#[test]
fn no_zones_is_an_error_with_a_remedy() {
    let error = Rapl::open(Tree::new(&[]).root.path()).err().unwrap();
    assert!(error.to_string().contains("modprobe"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn each_zone_wraps_at_its_own_range(
        ranges in [20 * JOULE..90 * JOULE, 20 * JOULE..90 * JOULE],
        steps in prop::collection::vec(1..20 * JOULE, 1..30),
    ) {
        let folders = ["intel-rapl:0", "intel-rapl:0:0"];
        let mut tree = Tree::new(&[(folders[0], "package-0", 0), (folders[1], "dram", 0)]);
        for (folder, range) in folders.iter().zip(ranges) {
            tree.write(folder, "max_energy_range_uj", range);
        }
        let mut rapl = tree.open();
        let mut used_uj = 0;
        for step in steps {
            used_uj += step;
            for (folder, range) in folders.iter().zip(ranges) {
                tree.write(folder, "energy_uj", used_uj % range);
            }
            let total = tree.read_after(&mut rapl, 0.1)["rapl"].clone();
            prop_assert_eq!(total, Ok(2.0 * used_uj as f64 / 1e6));
        }
    }
}
