//! `pmbench crash trace` and `pmbench crash images`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use pmbench_config::values::size;
use pmbench_model::Model;
use pmbench_schema::units::TIB;
use pmbench_tester::inspect::{self, Filter, ImageOptions};
use pmbench_trace::Reader;

use super::one_of;
use crate::{Outcome, output};

const MAX_IMAGES: u32 = 256;
const MAX_IMAGES_EXHAUSTIVE: u32 = 65_536;
const EXAMPLES: &str = "\
Examples:
  pmbench crash trace results/nova/tests/hello-world/trace --checkpoint 2
  pmbench crash trace TRACE --line 0x2dc008 --stacks
  pmbench crash trace TRACE --at 4711 --model suvi
  pmbench crash trace TRACE --heuristics";

#[derive(Args)]
struct Input {
    /// The trace: tests/NAME/trace of a result folder, or a file in Vinter's text format
    trace: PathBuf,
    /// The address at which the memory of a text trace starts
    #[arg(long, value_name = "ADDRESS", default_value = "0", value_parser = address)]
    base: u64,
    /// The persistence model, which says what a crash can do to stores
    #[arg(long, default_value = "px86", value_parser = one_of(Model::ALL, Model::name))]
    model: Model,
}

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct TraceArguments {
    #[command(flatten)]
    input: Input,
    /// Show only the cache line that holds this address, with its fences; may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    line: Vec<u64>,
    /// Limit the output to the operation that starts at this checkpoint
    #[arg(long, value_name = "N", conflicts_with_all = ["at", "heuristics"])]
    checkpoint: Option<u32>,
    /// The number of the first event to show
    #[arg(long, value_name = "EVENT", conflicts_with_all = ["at", "heuristics"])]
    from: Option<u64>,
    /// The number of the last event to show
    #[arg(long, value_name = "EVENT", conflicts_with_all = ["at", "heuristics"])]
    to: Option<u64>,
    /// Show the whole call stack of each event
    #[arg(long)]
    stacks: bool,
    /// Show the stores that --model has in flight just before this event, instead of listing events
    #[arg(long, value_name = "EVENT")]
    at: Option<u64>,
    /// Show overwrites and missing, redundant or unordered flushes and fences, instead of listing
    /// events
    #[arg(long, conflicts_with_all = ["at", "line"])]
    heuristics: bool,
}

#[derive(Args)]
pub(crate) struct ImagesArguments {
    #[command(flatten)]
    input: Input,
    /// The size of the memory of a text trace, which starts as zeroes; pmbench's own traces need no
    /// size
    #[arg(long, value_name = "BYTES", value_parser = |text: &str| size(1..=TIB)(text))]
    size: Option<u64>,
    /// Also tear runs of non-temporal stores within a cache line, and vary the PM and the disk at
    /// once
    #[arg(long)]
    exhaustive: bool,
    /// The most crash images to take at one failure point; beyond this, a sample is taken [default:
    /// 256; exhaustive: 65536]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    max_images: Option<u32>,
    /// The seed for sampling crash images
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Limit the output to the operation that starts at this checkpoint
    #[arg(long, value_name = "N")]
    checkpoint: Option<u32>,
    /// The folder for the crash images, which must be new or empty [default:
    /// results/images-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn address(text: &str) -> Result<u64> {
    let parsed =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u64::from_str_radix(hex, 16));
    parsed.ok().context("write a decimal number, or a hexadecimal one after 0x")
}

impl Input {
    fn open(&self, bytes: Option<u64>) -> Result<Reader> {
        let mut reader = Reader::open(&self.trace)?;
        reader.place(self.base, bytes)?;
        Ok(reader)
    }
}

pub(super) fn show(arguments: &TraceArguments) -> Result<Outcome> {
    let TraceArguments { ref input, ref line, checkpoint, from, to, stacks, at, heuristics } =
        *arguments;
    let (trace, filter) =
        (input.open(None)?, Filter { lines: line.clone(), checkpoint, from, to, stacks });
    match at {
        Some(event) => output::result(inspect::state_at(trace, input.model, event, &filter)?),
        None if heuristics => output::result(inspect::heuristics(trace, &filter)?),
        None => inspect::list(trace, &filter, &mut |line| output::is_read(line)),
    }
    .map(|()| Outcome::Fine)
}

pub(super) fn images(arguments: &ImagesArguments) -> Result<Outcome> {
    let ImagesArguments {
        ref input,
        size,
        exhaustive: is_exhaustive,
        max_images,
        seed,
        checkpoint,
        ref out,
    } = *arguments;
    let max_images =
        max_images.unwrap_or(if is_exhaustive { MAX_IMAGES_EXHAUSTIVE } else { MAX_IMAGES })
            as usize;
    let options = ImageOptions { model: input.model, is_exhaustive, max_images, seed, checkpoint };
    let out = pmbench_store::Folder::claim(out.as_deref(), "images")?;
    let (summary, warning) = inspect::write_images(input.open(size)?, options, &out)?;
    warning.inspect(|warning| output::warning(warning));
    output::result(summary).map(|()| Outcome::Fine)
}
