use pmbench_collectors::{Count, Probe};

use super::*;
use crate::host::tests::FakeSysfs;
use crate::load::Load;
use crate::mitigation::ChoiceUse;

fn with(module: &str, parameters: &[(&str, &str)]) -> FakeSysfs {
    let sysfs = FakeSysfs::new();
    parameters.iter().for_each(|(name, value)| {
        sysfs.write(&format!("module/{module}/parameters/{name}"), value)
    });
    sysfs
}

fn ours() -> FakeSysfs {
    with(
        OURS,
        &[
            ("strategy", "semaphore"),
            ("limit", "7"),
            ("min_size", "4096"),
            ("hook", "Y"),
            ("dma_channels", ""),
            ("counters", ""),
        ],
    )
}

fn original() -> FakeSysfs {
    let fixed = [("ep_max_memcpy_sem", "3"), ("ep_dma_nchans", "0"), ("worker_cpus", "0-1")];
    let sysfs = with(
        ORIGINAL,
        &[
            &fixed[..],
            &[
                ("ep_mode", "3"),
                ("min_size", "4096"),
                ("ep_account_writes", "1"),
                ("ep_use_gup", "1"),
            ],
        ]
        .concat(),
    );
    sysfs.write("module/eff_pmem/holders/nova", "");
    sysfs
}

fn plan(sysfs: &FakeSysfs, fs: &str, strategy: Strategy, limit: u32) -> Result<Option<Setup>> {
    let (limit, min_size) =
        (strategy.has_limit().then_some(limit), strategy.hands_on().then_some(4096));
    Setup::plan(sysfs.path(), fs, Mitigation { strategy, limit, min_size })
}

fn counted(counts: &[Count], way: &str) -> f64 {
    let count = counts.iter().find(|count| count.name == format!("mitigation/{way}"));
    count.unwrap().value.clone().unwrap()
}

#[test]
fn parameters_are_set_and_restored_even_by_a_later_process() {
    for (sysfs, fs, strategy, names, during, after) in [
        (
            ours(),
            "ext4-dax",
            Strategy::Workqueue,
            ["strategy", "limit", "hook"],
            "workqueue 3 Y",
            "semaphore 7 Y",
        ),
        (
            ours(),
            "xfs-dax",
            Strategy::None,
            ["strategy", "limit", "hook"],
            "none 7 N",
            "semaphore 7 Y",
        ),
        (
            original(),
            "NOVA",
            Strategy::Semaphore,
            ["ep_mode", "min_size", "ep_account_writes"],
            "4 0 0",
            "3 4096 1",
        ),
    ] {
        let (setup, results) =
            (plan(&sysfs, fs, strategy, 3).unwrap().unwrap(), tempfile::tempdir().unwrap());
        let values = || names.map(|name| setup.module.read(name).unwrap()).join(" ");
        setup.apply(&mut Changes::open(results.path()).unwrap()).unwrap();
        assert_eq!(values(), during);
        assert!(Changes::open(results.path()).unwrap().undo(sysfs.path()).is_empty());
        assert_eq!((values(), entries(results.path()).len()), (after.into(), 0));
    }
}

#[test]
fn what_would_not_be_mitigated_is_refused() {
    for (sysfs, fs, strategy, cause) in [
        (FakeSysfs::new(), "ext4-dax", Strategy::Semaphore, "no mitigation module"),
        (ours(), "ext4", Strategy::Semaphore, "does not write to PM"),
        (ours(), "NOVA", Strategy::Semaphore, "file-system FS="),
        (ours(), "ext4-dax", Strategy::Dma, "no DMA channel"),
        (ours(), "ext4-dax", Strategy::Adaptive, "too old for `adaptive`"),
        (original(), "NOVA", Strategy::Adaptive, "no `adaptive`"),
        (original(), "ext4-dax", Strategy::Semaphore, "cannot hook"),
        (original(), "pmfs", Strategy::Semaphore, "does not call"),
        (original(), "NOVA", Strategy::Dma, "no DMA channel"),
        (original(), "NOVA", Strategy::Workqueue, "a limit of 2 and not 3"),
    ] {
        let error = plan(&sysfs, fs, strategy, 3).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(plan(&ours(), "tmpfs", Strategy::None, 3).unwrap().is_none());
}

#[test]
fn only_pmfs_under_a_strategy_is_said_to_change_its_stores() {
    let sysfs = ours();
    sysfs.write("module/pm_mitigation/holders/nova", "");
    sysfs.write("module/pm_mitigation/holders/pmfs", "");
    let changes_stores =
        |fs, strategy| plan(&sysfs, fs, strategy, 3).unwrap().unwrap().changes_stores;
    assert!(changes_stores("pmfs", Strategy::Semaphore));
    assert!(!changes_stores("pmfs", Strategy::None));
    assert!(!changes_stores("NOVA", Strategy::Semaphore));
}

#[test]
fn a_cpu_copy_never_passes_for_dma() {
    let sysfs = ours();
    sysfs.write("module/pm_mitigation/parameters/dma_channels", "dma0chan0 ioatdma");
    let mut counters =
        plan(&sysfs, "ext4-dax", Strategy::Dma, 1).unwrap().unwrap().counters().unwrap();
    for (dma, fallback) in [(1000, 0), (900, 100)] {
        sysfs.write("module/pm_mitigation/parameters/counters", "dma 5000\nfallback 7");
        counters.start();
        sysfs.write(
            "module/pm_mitigation/parameters/counters",
            &format!("dma {}\nfallback {}", 5000 + dma, 7 + fallback),
        );
        assert_eq!(counted(&counters.stop(), "dma"), f64::from(dma));
        let moved = crate::measure::Moved { written_with_ramp: Some(1000), ..Default::default() };
        assert_eq!(counters.verify(Some(&Load::DEFAULT), moved).is_ok(), fallback == 0);
        // Another program's writes need not all fit the strategy.
        assert_eq!(counters.verify(None, moved).unwrap().is_none(), fallback == 0);
    }
}

#[test]
fn adaptive_starts_anew_and_answers_only_for_the_bytes_that_it_has_seen() {
    let sysfs = ours();
    let set = |parameter: &str, text: &str| {
        sysfs.write(&format!("module/pm_mitigation/parameters/{parameter}"), text)
    };
    set("choice_counters", "");
    sysfs.write("module/pm_mitigation/holders/winefs", "");
    let setup = plan(&sysfs, "winefs", Strategy::Adaptive, 1).unwrap().unwrap();
    let strategies = setup.values.iter().filter(|(parameter, _)| *parameter == "strategy");
    assert_eq!(Vec::from_iter(strategies.map(|(_, value)| value)), ["none", "adaptive"]);

    let mut counters = setup.counters().unwrap();
    // Bytes bypass it when their caller must not sleep.
    for bypassing in [0, 100] {
        let chosen_direct = 300 - bypassing;
        set("counters", "direct 10\nsemaphore 20\nworkqueue 30");
        set("choice_counters", "direct 10\nsemaphore-1 20\nworkqueue-12 30");
        counters.start();
        set("counters", "direct 310\nsemaphore 20\nworkqueue 730");
        set(
            "choice_counters",
            &format!("direct {}\nsemaphore-1 20\nworkqueue-12 730", 10 + chosen_direct),
        );
        let counts = counters.stop();
        assert_eq!(
            ["direct", "semaphore", "workqueue", "adaptive"].map(|way| counted(&counts, way)),
            [300.0, 0.0, 700.0, 1000.0 - bypassing as f64]
        );
        assert_eq!(
            counters.choices(),
            [
                ChoiceUse { way: "direct".into(), limit: None, bytes: chosen_direct },
                ChoiceUse { way: "workqueue".into(), limit: Some(12), bytes: 700 },
            ]
        );
        let moved = crate::measure::Moved { written_with_ramp: Some(1000), ..Default::default() };
        assert_eq!(counters.verify(Some(&Load::DEFAULT), moved).is_ok(), bypassing == 0);
        assert_eq!(counters.verify(None, moved).unwrap().is_none(), bypassing == 0);
    }
}
