//! The relay's format: a line of JSON as a greeting, then one for each average.
//! No line holds a time of day. `docs/reference/formats.md` describes it.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::RAILS;

const FORMAT: &str = "pmbench-meter";
const VERSION: u32 = 1;
pub(super) const MAX_LINE: usize = 4096;
const MAX_SECONDS: f64 = 60.0;

#[derive(Debug, Serialize, Deserialize)]
struct Greeting {
    format: String,
    version: u32,
    #[serde(default)]
    channels: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Line {
    Fault { error: String },
    Average(Average),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Average {
    pub(super) seconds: f64,
    pub(super) packets: u64,
    pub(super) lost: u64,
    pub(super) simulated: bool,
    pub(super) watts: [f64; RAILS.len()],
}

pub(super) fn greeting() -> Vec<u8> {
    encode(&Greeting {
        format: FORMAT.into(),
        version: VERSION,
        channels: RAILS.map(String::from).into(),
    })
}

pub(super) fn encode(line: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec(line).unwrap_or_default();
    bytes.push(b'\n');
    bytes
}

pub(super) fn check_greeting(line: &[u8]) -> Result<()> {
    let greeting =
        serde_json::from_slice(line).ok().filter(|found: &Greeting| found.format == FORMAT);
    let Greeting { version, channels, .. } =
        greeting.context("it is not a `pmbench meter serve`")?;
    ensure!(
        version == VERSION,
        "it speaks version {version} of the relay format, and this pmbench speaks version \
         {VERSION}; upgrade the older one"
    );
    ensure!(channels == RAILS, "its channels are not those of a Powenetics v2");
    Ok(())
}

pub(super) fn decode(line: &[u8]) -> Result<Line> {
    let is_sane = |line: &Line| match line {
        Line::Average(average) => average.seconds > 0.0 && average.seconds <= MAX_SECONDS,
        Line::Fault { .. } => true,
    };
    serde_json::from_slice(line).ok().filter(is_sane).context("it sent a malformed line")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A relay of version 1, which every later collector must understand.
    const VERSION_1: &str = include_str!("../../../tests/fixtures/relay-version-1.jsonl");

    #[test]
    fn version_1_is_understood_and_still_spoken() {
        let lines: Vec<_> = VERSION_1.split_inclusive('\n').map(str::as_bytes).collect();
        check_greeting(lines[0]).unwrap();
        assert_eq!(greeting(), lines[0]);
        let Line::Average(average) = decode(lines[1]).unwrap() else { panic!("no average") };
        assert_eq!((average.seconds, average.lost, average.watts[2]), (0.1, 1, 24.5));
        assert_eq!(encode(&average), lines[1]);
        assert!(matches!(decode(lines[2]).unwrap(), Line::Fault { .. }));

        let later = check_greeting(br#"{"format":"pmbench-meter","version":2}"#).unwrap_err();
        assert!(later.to_string().contains("version 2"));
    }

    proptest! {
        #![proptest_config(crate::property_config())]

        #[test]
        fn a_line_reads_back_and_no_part_of_one_does(
            milliwatts: [u32; 13], milliseconds in 1..60_000u32, packets: u64, lost: u64, cut: prop::sample::Index,
        ) {
            let watts = milliwatts.map(|milliwatts| f64::from(milliwatts) / 1e3);
            let seconds = f64::from(milliseconds) / 1e3;
            let line = Line::Average(Average { seconds, packets, lost, simulated: false, watts });
            let bytes = encode(&line);
            prop_assert!(bytes.len() < MAX_LINE && decode(&bytes[..cut.index(bytes.len() - 1)]).is_err());
            prop_assert_eq!(decode(&bytes).unwrap(), line);
        }

        #[test]
        fn only_a_sane_length_is_taken(seconds: f64) {
            let average = Average { seconds, packets: 1, lost: 0, simulated: false, watts: [1.0; 13] };
            prop_assert_eq!(decode(&encode(&average)).is_ok(), seconds > 0.0 && seconds <= 60.0);
        }
    }
}
