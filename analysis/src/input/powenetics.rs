//! The CSV file that KIT's powenetics-v2 tool records: a row for each packet,
//! with a timestamp, and voltage, current and energy for each rail.

use std::path::Path;

use anyhow::{Result, ensure};
use pmbench_schema::Sheet;

use super::Series;

/// Packets come every millisecond, and reach the computer in small bursts.
const MAX_PAUSE_S: f64 = 0.25;
/// The device has 13.
const MAX_RAILS: usize = 100;

pub(crate) struct Recording {
    pub(crate) label: String,
    /// The total comes first.
    pub(crate) rails: Vec<Rail>,
    pub(crate) seconds: f64,
    pub(crate) remark: Option<String>,
}

pub(crate) struct Rail {
    pub(crate) name: String,
    pub(crate) series: Series,
    /// Over all packets. The meter spaces them evenly, whatever their timestamps say.
    pub(crate) mean_w: f64,
}

impl Recording {
    pub(super) fn read(path: &Path, label: String) -> Result<Self> {
        log::info!("reading {} as the recording of a Powenetics", path.display());
        let mut sheet = Sheet::open(path, "timestamp")?;
        let (names, columns): (Vec<_>, Vec<_>) = find_rails(&sheet)?.into_iter().unzip();
        let shown = path.display();
        ensure!(!names.is_empty(), "{shown} has no column `… Voltage (mV)`; restore its header");
        ensure!(
            names.len() <= MAX_RAILS,
            "{shown} has {} rails, and the limit is {MAX_RAILS}; restore its header",
            names.len()
        );
        let rail = |name| Rail { name, series: Series::default(), mean_w: 0.0 };
        let mut rails: Vec<_> = ["total".into()].into_iter().chain(names).map(rail).collect();

        let clock = sheet.column("timestamp")?;
        let (mut start, mut latest, mut packets, mut watts) = (None, 0.0, 0u64, Vec::new());
        let (mut usual_pause, mut moments) = (MAX_PAUSE_S, 1.0);
        while sheet.advance()? {
            let time = match read_packet(&sheet, clock, &columns, &mut watts) {
                Ok(time) => time - *start.get_or_insert(time),
                Err(error) => {
                    sheet.excuse(error)?;
                    break;
                }
            };
            ensure!(
                time >= latest - MAX_PAUSE_S,
                sheet.error(
                    "the time goes backwards; sort the rows by `Timestamp`, or split the file here"
                )
            );
            // A file that was thinned out, or whose times were rounded, pauses after every row.
            let is_gap = moments > 1.0 && time - latest > MAX_PAUSE_S.max(5.0 * usual_pause);
            if time > latest {
                (usual_pause, moments) = (time / moments, moments + 1.0);
            }
            for (rail, &watts) in rails.iter_mut().zip(&watts) {
                if is_gap {
                    rail.series.push(latest, None);
                }
                rail.series.push(time, Some(watts));
                rail.mean_w += watts;
            }
            (latest, packets) = (time.max(latest), packets + 1);
        }
        ensure!(packets > 1, "{shown} has under two readings; record for longer");
        ensure!(
            latest > 0.0,
            "all timestamps in {shown} are equal; if a spreadsheet rounded them, restore the file"
        );
        rails.iter_mut().for_each(|rail| rail.mean_w /= packets as f64);
        Ok(Self { label, rails, seconds: latest, remark: sheet.remark() })
    }
}

/// The name of each rail, and the columns of its voltage and its current.
fn find_rails(sheet: &Sheet) -> Result<Vec<(String, [usize; 2])>> {
    const VOLTAGE: &str = " voltage (mv)";
    let mut rails = Vec::new();
    for (voltage, heading) in sheet.headings().iter().enumerate() {
        let ending = heading.to_ascii_lowercase().strip_suffix(VOLTAGE).map(str::len);
        if let Some(name) = ending.map(|end| &heading[..end]) {
            let current = sheet.column(&format!("{} current (ma)", name.to_lowercase()))?;
            rails.push((name.into(), [voltage, current]));
        } else if let Some(name) = heading.to_lowercase().strip_suffix(" current (ma)") {
            // A rail that dropped out silently would falsify the total.
            sheet.column(&format!("{name}{VOLTAGE}"))?;
        }
    }
    Ok(rails)
}

/// Fills `watts` with the total and each rail, and returns the timestamp.
fn read_packet(
    sheet: &Sheet,
    clock: usize,
    rails: &[[usize; 2]],
    watts: &mut Vec<f64>,
) -> Result<f64> {
    watts.clear();
    watts.push(0.0);
    for &[voltage, current] in rails {
        let power = sheet.cell::<u64>(voltage)? as f64 * sheet.cell::<u64>(current)? as f64 / 1e6;
        watts[0] += power;
        watts.push(power);
    }
    sheet.cell(clock)
}
