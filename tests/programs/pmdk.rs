//! libpmemobj, and the examples that Debian ships with it: unmodified, and with each call removed.

use std::collections::BTreeSet;

use pmbench_testing::programs::{PROGRAMS, marked};
use pmbench_testing::{Ended, Lab};

const MAPS: [(&str, &str); 5] = [
    ("btree", "btree_map.c"),
    ("rbtree", "rbtree_map.c"),
    ("skiplist", "skiplist_map.c"),
    ("hashmap_tx", "hashmap_tx.c"),
    ("hashmap_atomic", "hashmap_atomic.c"),
];
/// `mapcli` says what it repairs, and a hash map's order is no part of its state.
const RECOVER: &str = r#"recover = '''all=$(printf 'c 1\np\n' | ./it hashmap_atomic {pool} 1) && echo "$all" | tail -n 2 | tr ' ' '\n' | sort'''"#;

/// With `mapcli` as `./it`, and 600 inserts and removes in `commands`.
fn mapcli(options: &str) -> Lab {
    let lab = Lab::new();
    lab.sh(&format!("'{PROGRAMS}/build-mapcli' -o it {options}"));
    let mut random = fastrand::Rng::with_seed(1);
    let mut keys = Vec::from_iter((1..=600).map(|key| key * 1009));
    let mut each = |command| {
        random.shuffle(&mut keys);
        String::from_iter(keys.iter().map(|key| format!("{command} {key}\n")))
    };
    lab.write("commands", each("i") + "p\n" + &each("r"));
    lab
}

fn removable() -> Lab {
    mapcli(&format!("-include '{PROGRAMS}/removable.h'"))
}

/// `pool` stays as it is.
fn check(lab: &Lab, map: &str, removed: &str) -> Ended {
    lab.sh("rm -rf out");
    lab.run(&format!(
        "crash check --out out --pm pool -- sh -c 'REMOVE={removed} ./it {map} pool 1 <commands'"
    ))
}

fn command(input: &str, removed: &str) -> String {
    format!("\"echo {input} | REMOVE=hashmap_atomic.c:{removed} ./it hashmap_atomic {{pool}} 1\"")
}

#[test]
#[ignore = "needs libpmemobj-dev"]
fn transactions_need_no_annotation_and_pmdk_s_own_data_is_not_reported() {
    let lab = Lab::with_program("transactions.c", "-Wno-clobbered -lpmemobj");
    lab.check("", "").expect(1, &[]);
    assert_eq!(lab.covered("transactions"), 3);
    let expected = [
        ("epoch-not-durable", "not-flushed"),
        ("missing-flush", "for-the-program"),
        ("unlogged-store", "too-early"),
    ];
    assert_eq!(
        lab.found(None),
        expected.map(|(rule, marker)| format!("{rule} {}", marked("transactions.c", marker)))
    );
    lab.compile("transactions.c", "-Wno-clobbered -l:libpmemobj.a -l:libpmem.a -lndctl -ldaxctl");
    lab.check("", "").expect(1, &[]);
    assert!(
        lab.finding("static-pmdk")["message"].as_str().unwrap().contains("has libpmemobj built in")
    );
}

#[test]
#[ignore = "needs libpmemobj-dev"]
fn the_unmodified_maps_have_no_error_and_print_what_they_do_natively() {
    for options in ["-O2", "-O0"] {
        let lab = mapcli(options);
        for (map, _) in MAPS {
            let native =
                lab.sh(&format!("PMEM_IS_PMEM_FORCE=1 ./it {map} pool 1 <commands; rm pool"));
            assert_eq!(check(&lab, map, "").expect(0, &[]).stdout.trim(), native);
            assert!(lab.covered("judged_stores") > 4000, "{map}");
            lab.sh("rm pool");
        }
    }
}

/// `docs/known-faults.md` says why each of the others is not found here.
#[test]
#[ignore = "needs libpmemobj-dev 1.12"]
fn each_removed_call_is_found_and_placed_unless_another_covers_it() {
    let (lab, mut found, mut missed, mut unreached) = (removable(), 0, Vec::new(), Vec::new());
    let line = |site: &str| site.rsplit_once(':').unwrap().1.parse::<u32>().unwrap();
    for (map, file) in MAPS {
        let sites = lab.sh("REMOVE=list ./it");
        for number in
            BTreeSet::from_iter(sites.lines().filter(|site| site.starts_with(file)).map(line))
        {
            lab.sh("rm -f pool");
            let (site, ended) =
                (format!("{file}:{number}"), check(&lab, map, &format!("{file}:{number}")));
            // A store lies after its TX_ADD or before its persist, unless it is in a function that is called there.
            let is_near =
                |error: &String| error.contains(file) && line(error).abs_diff(number) <= 21;
            match (ended.stderr.contains("reached\n"), lab.errors()) {
                (false, _) => unreached.push(site),
                (true, errors) if errors.is_empty() => missed.push(site),
                (true, errors) => {
                    assert!(errors.iter().any(is_near), "{site}: {errors:?}");
                    found += 1;
                }
            }
        }
    }
    let atomic =
        |lines: &[u32]| Vec::from_iter(lines.iter().map(|line| format!("hashmap_atomic.c:{line}")));
    let redundant = ["btree_map.c:309", "rbtree_map.c:200", "hashmap_tx.c:61"].map(String::from);
    assert_eq!(
        missed,
        [&redundant[..], &atomic(&[75, 91, 115, 235, 252, 256, 291, 302, 306])].concat()
    );
    assert_eq!((found, &unreached[6..]), (57, &atomic(&[439, 443, 447, 468, 472])[..]));
}

#[test]
#[ignore = "needs libpmemobj-dev 1.12"]
fn a_persist_that_comes_too_late_is_found_by_its_crash_images() {
    let lab = removable();
    let placed = |removed: &str, test: String| {
        let _ = lab.app_with(&format!("{test}\n{RECOVER}\ncrash.crashes = 1"));
        let errors =
            lab.errors().into_iter().filter(|error| error.starts_with("cross-failure-race"));
        (
            removed.to_owned(),
            errors.map(|error| error.rsplit_once(':').unwrap().1.to_owned()).next(),
        )
    };
    for (removed, store) in [
        ("0", None),
        ("235", Some("234")),
        ("256", Some("255")),
        ("291", Some("290")),
        ("306", Some("305")),
    ] {
        let [setup, insert, remove] = ["n 14", "i 7", "r 7"].map(|input| command(input, removed));
        assert_eq!(
            placed(removed, format!("setup = {setup}\nrun = [{insert}, {remove}]")),
            (removed.into(), store.map(String::from))
        );
    }
    // libpmemobj cannot open a pool whose creation was cut short.
    for (removed, store) in [("0", None), ("115", Some("103"))] {
        assert_eq!(
            placed(removed, format!("run = {}\npromise = 'durable'", command("", removed)))
                .1
                .as_deref(),
            store
        );
        assert!(
            lab.finding("extraction-error")["source"].as_str().unwrap().contains("pmemobj_create")
        );
    }
}

#[test]
#[ignore = "needs libpmemobj-dev 1.12"]
fn the_unmodified_hashmap_atomic_tears_an_object_id_when_it_is_rebuilt() {
    let lab = mapcli("-O2");
    let test = format!(
        "setup = {}\nrun = {}\n{RECOVER}\ncrash.crashes = 1",
        command("n 2", ""),
        command("b", "")
    );
    lab.app_with(&test).expect(1, &[]).prints(&["recovery-crash.hashmap_atomic.c:169"]);
    lab.run("crash replay out recovery-crash --out image").expect(1, &[]);
    assert_eq!(lab.sh("PMEM_IS_PMEM_FORCE=1 ./it hashmap_atomic image/crash.img </dev/null >log 2>&1 || echo $?"), "139");
}
