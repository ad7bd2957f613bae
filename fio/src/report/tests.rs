//! Reports in the shapes of fio's versions. `tests/sweeps/imports.rs` has those of the real fio.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::*;

const MIB: u64 = 1 << 20;

fn printed(version: &str, jobs: Value) -> String {
    format!("{:#}\n", json!({ "fio version": version, "jobs": jobs }))
}

fn only(text: &str) -> Output {
    let mut reports = Reports::find(text.as_bytes());
    assert_eq!((reports.runs.len(), reports.unreadable), (1, 0), "{text}");
    reports.runs.remove(0)
}

fn job(version: &str, job: Value) -> Output {
    only(&printed(version, json!([job])))
}

/// Blocks of 4 KiB.
fn side(mib: u64, milliseconds: u64) -> Value {
    json!({ "io_bytes": mib * MIB, "total_ios": mib * 256, "runtime": milliseconds })
}

#[test]
fn bins_merge_and_groups_follow_each_other() {
    let side =
        |runtime, bins| json!({ "io_bytes": 10, "runtime": runtime, "clat_ns": { "bins": bins } });
    let output = only(&printed(
        "fio-3.33",
        json!([
            { "job options": {}, "groupid": 0, "read": side(1000, json!({ "100": 97 })), "write": side(1500, json!({ "900": 2 })), "mixed": { "io_bytes": 20 } },
            { "groupid": 0, "read": side(700, json!({ "100": 1 })) },
            { "groupid": 1, "mixed": side(500, json!({ "100": 1 })) },
        ]),
    ));
    let latency = output.latency().unwrap();
    assert_eq!((output.bytes(), output.seconds()), (Some(40), 2.0));
    assert_eq!((latency.p90_ns, latency.p99_ns), (Some(100), Some(900)));
    assert_eq!(output.bytes_by_direction(), None);
}

#[test]
fn old_versions_count_in_kib_and_microseconds() {
    let clat = json!({ "max": 90, "mean": 7.5, "percentile": { "50.000000": 6, "0.00": 0 } });
    let read = json!({ "io_bytes": 2048, "iops": 256, "runtime": 2000, "clat": clat });
    for (version, bytes) in
        [("fio-2.1.3", 2 * MIB), ("fio-2.20-7-gabc", 2 * MIB), ("fio-2.21", 2048)]
    {
        let output = job(version, json!({ "read": read }));
        assert_eq!((output.bytes(), output.operations()), (Some(bytes), Some(512)), "{version}");
        let latency = output.latency().unwrap();
        assert_eq!((latency.mean_ns, latency.p50_ns), (Some(7500.0), Some(6000)));
        assert_eq!((latency.p99_ns, latency.max_ns), (None, Some(90_000)));
        assert_eq!(output.settings().columns.rw, "");
    }
    // Bin 130 is the third from 128 on, and is two wide.
    let bins = json!({ "FIO_IO_U_PLAT_BITS": 6, "FIO_IO_U_PLAT_VAL": 64, "5": 0, "130": 9 });
    let output = job("fio-2.16", json!({ "read": { "io_bytes": 1, "clat": { "bins": bins } } }));
    assert_eq!(output.latency().unwrap().p50_ns.unwrap() / 1000, 133);
}

#[test]
fn the_mean_and_the_maximum_need_no_bins() {
    let side = |mean, count| {
        let percentile = json!({ "50.000000": 1 });
        let clat = json!({ "mean": mean, "max": 2 * mean, "N": count, "percentile": percentile });
        json!({ "io_bytes": 1, "clat_ns": clat })
    };
    let output = job("fio-3.33", json!({ "read": side(100, 3), "write": side(500, 1) }));
    let latency = output.latency().unwrap();
    assert_eq!((latency.mean_ns, latency.max_ns, latency.p50_ns), (Some(200.0), Some(1000), None));
}

#[test]
fn a_verification_follows_the_writes_unless_it_runs_among_them() {
    let seconds = |options: Value, read_ms, job_runtime| {
        let (read, write) = (side(1, read_ms), side(1, 3000));
        let report = json!({ "job options": options, "job_runtime": job_runtime, "read": read, "write": write });
        job("fio-3.33", report).seconds()
    };
    let verified = json!({ "rw": "write", "verify": "md5" });
    assert_eq!(seconds(verified.clone(), 1000, 4000), 4.0);
    assert_eq!(seconds(verified, 1000, 0), 4.0);
    let grouped =
        json!({ "rw": "write", "verify_pattern": "1", "numjobs": "2", "group_reporting": "" });
    assert_eq!(seconds(grouped, 1000, 7000), 4.0);
    for job_runtime in [0, 3000] {
        let among = json!({ "rw": "write", "verify": "md5", "verify_backlog": "8" });
        assert_eq!(seconds(among, 3000, job_runtime), 3.0);
        assert_eq!(seconds(json!({ "rw": "randrw" }), 3000, job_runtime), 3.0);
    }
    assert_eq!(seconds(json!({ "rw": "randrw", "verify": "md5" }), 3500, 0), 3.5);
}

#[test]
fn numbers_that_json_forbids_are_passed_over() {
    let text = printed("fio-3.33", json!([{ "a": 7, "read": side(1, 1000), "sys_cpu": 7 }]));
    for word in ["nan", "-nan", "inf", "-nan(ind)", "1.#INF00"] {
        assert_eq!(only(&text.replace(": 7", &format!(" : {word}"))).bytes(), Some(MIB), "{word}");
    }
}

#[test]
fn each_job_gets_the_global_values_that_fit_it_or_none() {
    let jobs = json!([
        { "jobname": "a", "read": side(1, 1000) },
        { "jobname": "b", "write": { "io_bytes": MIB, "total_ios": 16, "runtime": 1000 } },
    ]);
    let globals = r#""size":"1m", "bs":"4k", "rw":"read", "bs":"64k", "rw":"write", "direct":"1""#;
    let text =
        format!(r#"{{"fio version":"fio-3.33", "global options":{{{globals}}}, "jobs":{jobs}}}"#);
    let stated = only(&text).by_job().into_iter().map(|job| {
        let Settings { columns, others, .. } = job.settings();
        assert_eq!((columns.direct, &*others["direct"]), (None, "unset or 1"));
        (columns.rw, columns.bs_bytes, columns.size_bytes)
    });
    let expected = [("read", 4096), ("write", 65536)];
    assert!(stated.eq(expected.map(|(rw, bs)| (rw.to_owned(), Some(bs), Some(MIB)))));
}

#[test]
fn before_fio_3_4_clones_are_counted_and_a_group_has_no_number() {
    let numjobs = |options: Value, clones| {
        let clone = json!({ "job options": options, "read": side(1, 1000) });
        only(&printed("fio-3.1", json!(vec![clone; clones]))).settings().columns.numjobs
    };
    assert_eq!(numjobs(json!({}), 3), Some(3));
    assert_eq!(numjobs(json!({}), 1), None);
    assert_eq!(numjobs(json!({ "numjobs": "4" }), 1), Some(4));
}

#[test]
fn a_client_gives_each_servers_jobs_with_its_options_and_no_sum() {
    let entry =
        |name, host| json!({ "jobname": name, "hostname": host, "port": 1, "read": side(1, 1000) });
    let jobs =
        json!([entry("j", "b"), entry("j", "a"), entry("j", "b"), entry("All clients", "b")]);
    let globals =
        r#"[{"hostname":"a", "port":1, "rw":"randread"}, {"hostname":"b", "port":1, "size":"1m"}]"#;
    let text = format!(
        r#"{{"fio version":"fio-3.42", "global options":{globals}, "client_stats":{jobs}}}"#
    );
    let found = only(&text).by_job().into_iter().map(|job| {
        let columns = job.settings().columns;
        format!("{} {} {:?}", job.jobs[0].server.as_ref().unwrap(), columns.rw, columns.numjobs)
    });
    assert_eq!(Vec::from_iter(found), ["a randread Some(1)", "b read Some(2)"]);
}

#[test]
fn a_client_loses_the_options_of_the_jobs_behind_a_sum() {
    let entry = |group, options: Value| json!({ "groupid": group, "hostname": "a", "job options": options, "read": side(1, 1000) });
    let jobs = json!([entry(0, json!({ "numjobs": "2" })), entry(1, Value::Null)]);
    let report = json!({ "fio version": "fio-3.33", "global options": { "size": "1m" }, "client_stats": jobs });
    let patterns =
        only(&report.to_string()).by_job().into_iter().map(|job| job.settings().columns.rw);
    assert_eq!(Vec::from_iter(patterns), ["read", ""]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn each_whole_report_is_found_among_other_output(
        noise in "[{}\"a: \n]{0,30}", bytes in vec(1..u32::MAX, 1..4), cut: prop::sample::Index,
    ) {
        let report = |bytes: &u32| printed("fio-3.33", json!([{ "read": { "io_bytes": bytes } }]));
        let broken = report(&1);
        let broken = &broken[..cut.index(broken.len() - 1)];
        let text = String::from_iter(bytes.iter().map(|it| format!("note: {noise}\n{broken}\n{}", report(it))));
        let reports = Reports::find(text.as_bytes());
        let found = Vec::from_iter(reports.runs.iter().map(|run| run.bytes().unwrap() as u32));
        prop_assert_eq!(reports.unreadable, bytes.len() * usize::from(broken.contains("version\"")));
        prop_assert_eq!(found, bytes);
    }
}
