//! What fio reports in its JSON output.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use pmbench_schema::Latency;
use serde::Deserialize;

pub const MAX_OUTPUT_BYTES: u64 = 256 << 20;

#[derive(Debug, Default, Deserialize)]
pub struct Output {
    #[serde(rename = "fio version")]
    pub version: String,
    #[serde(default, rename = "global options")]
    pub global_options: BTreeMap<String, String>,
    /// One for each clone, or for each group with `group_reporting`.
    pub jobs: Vec<JobReport>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct JobReport {
    pub jobname: String,
    pub error: i32,
    pub groupid: u32,
    #[serde(rename = "job options")]
    pub options: BTreeMap<String, String>,
    /// The sum over its threads, in milliseconds.
    pub job_runtime: u64,
    read: Side,
    write: Side,
    trim: Side,
    /// In place of the others, or beside them, with `unified_rw_reporting`.
    mixed: Side,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Side {
    io_bytes: u64,
    total_ios: u64,
    /// In milliseconds.
    runtime: u64,
    lat_ns: Times,
    clat_ns: Times,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Times {
    mean: f64,
    max: u64,
    percentile: BTreeMap<String, u64>,
    /// Only in `json+`.
    bins: BTreeMap<u64, u64>,
}

impl JobReport {
    fn sides(&self) -> Vec<&Side> {
        let busy = |side: &&Side| side.io_bytes > 0;
        let separate: Vec<_> =
            [&self.read, &self.write, &self.trim].into_iter().filter(busy).collect();
        if separate.is_empty() { vec![&self.mixed] } else { separate }
    }

    pub fn bytes(&self) -> u64 {
        sum(self.sides().iter().map(|side| side.io_bytes))
    }

    pub fn operations(&self) -> u64 {
        sum(self.sides().iter().map(|side| side.total_ios))
    }
}

impl Output {
    /// The last report in `text`, which may have anything around it.
    pub fn find(text: &[u8]) -> Option<Self> {
        // fio repeats the jobs' options with their tabs and line breaks, which JSON forbids.
        let clean: Vec<_> = text.iter().map(|&byte| byte.max(b' ')).collect();
        let starts = (0..text.len())
            .rev()
            .filter(|&at| text[at] == b'{' && (at == 0 || text[at - 1] == b'\n'));
        starts.take(100).find_map(|at| {
            let text = String::from_utf8_lossy(&clean[at..]);
            serde_json::Deserializer::from_str(&text).into_iter().next()?.ok()
        })
    }

    /// What it moved in its ramp, fio does not say.
    pub fn bytes(&self) -> u64 {
        self.total(JobReport::bytes)
    }

    /// Those read and those written, unless fio gave only their sum.
    pub fn bytes_by_direction(&self) -> Option<(u64, u64)> {
        let split = (self.total(|job| job.read.io_bytes), self.total(|job| job.write.io_bytes));
        (split != (0, 0)).then_some(split)
    }

    pub fn operations(&self) -> u64 {
        self.total(JobReport::operations)
    }

    fn total(&self, of: impl Fn(&JobReport) -> u64) -> u64 {
        sum(self.jobs.iter().map(of))
    }

    /// How long fio counted bytes, if its groups ran one after the other.
    pub fn seconds(&self) -> f64 {
        let mut groups = BTreeMap::new();
        for job in &self.jobs {
            let longest: &mut u64 = groups.entry(job.groupid).or_default();
            *longest = job.sides().iter().map(|side| side.runtime).fold(*longest, u64::max);
        }
        sum(groups.into_values()) as f64 / 1e3
    }

    /// Percentiles cannot be combined, so several jobs or directions need `json+`.
    pub fn latency(&self) -> Option<Latency> {
        let sides = self.jobs.iter().flat_map(JobReport::sides).filter(|side| side.io_bytes > 0);
        // From submission to completion, where fio has that.
        let times =
            sides.map(
                |side| if side.lat_ns.percentile.is_empty() { &side.clat_ns } else { &side.lat_ns },
            );
        let times: Vec<_> = times.collect();
        if times.iter().all(|times| !times.bins.is_empty()) {
            let mut histogram = Histogram::new(3).ok()?;
            for (&ns, &count) in times.iter().flat_map(|times| &times.bins) {
                histogram.record_n(ns, count).ok()?;
            }
            return Latency::of(&histogram, 1.0);
        }
        let [Times { mean, max, percentile, .. }] = times[..] else { return None };
        let at = |key: &str| percentile.get(key).copied();
        Some(Latency {
            mean_ns: Some(*mean),
            p50_ns: at("50.000000"),
            p90_ns: at("90.000000"),
            p99_ns: at("99.000000"),
            p999_ns: at("99.900000"),
            max_ns: Some(*max),
            bins: Vec::new(),
        })
    }
}

fn sum(values: impl IntoIterator<Item = u64>) -> u64 {
    values.into_iter().fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::{Value, json};

    use super::*;

    fn printed(jobs: Value) -> String {
        format!("{:#}\n", json!({ "fio version": "fio-3.33", "jobs": jobs }))
    }

    #[test]
    fn bins_merge_and_groups_follow_each_other() {
        let side = |runtime, bins| json!({ "io_bytes": 10, "runtime": runtime, "clat_ns": { "bins": bins } });
        let text = printed(json!([
            { "groupid": 0, "read": side(1000, json!({ "100": 97 })), "write": side(1500, json!({ "900": 2 })), "mixed": { "io_bytes": 20 } },
            { "groupid": 0, "read": side(700, json!({ "100": 1 })) },
            { "groupid": 1, "mixed": side(500, json!({ "100": 1 })) },
        ]));
        let output = Output::find(text.as_bytes()).unwrap();
        let latency = output.latency().unwrap();
        assert_eq!((output.bytes(), output.seconds()), (40, 2.0));
        assert_eq!((latency.p90_ns, latency.p99_ns), (Some(100), Some(900)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_last_whole_report_is_found_among_other_output(
            noise in "[{}\"a: \n]{0,30}", bytes in vec(any::<[u32; 2]>(), 1..4), cut: prop::sample::Index,
        ) {
            let job = |[read, write]: &[u32; 2]| json!({ "read": { "io_bytes": read }, "write": { "io_bytes": write } });
            let report = printed(bytes.iter().map(job).collect());
            let text = format!("note: {noise}\n{}{report}{noise}", printed(json!([])));
            let expected: u64 = bytes.as_flattened().iter().map(|&count| u64::from(count)).sum();
            prop_assert_eq!(Output::find(text.as_bytes()).unwrap().bytes(), expected);
            prop_assert!(Output::find(&report.as_bytes()[..cut.index(report.len() - 1)]).is_none());
        }
    }
}
