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
    /// In pmbench's format, as tests/NAME/trace of a result folder, or in Vinter's text format
    trace: PathBuf,
    /// The address at which the memory of a text trace starts
    #[arg(long, value_name = "ADDRESS", default_value = "0", value_parser = address)]
    base: u64,
    /// What a crash can do to stores
    #[arg(long, default_value = "px86", value_parser = one_of(Model::ALL, Model::name))]
    model: Model,
}

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct TraceArguments {
    #[command(flatten)]
    input: Input,
    /// Only the cache line that holds this address, with its fences; give it once for each
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    line: Vec<u64>,
    /// Only the operation that starts at this checkpoint
    #[arg(long, value_name = "N", conflicts_with_all = ["at", "heuristics"])]
    checkpoint: Option<u32>,
    /// The first event to show
    #[arg(long, value_name = "EVENT", conflicts_with_all = ["at", "heuristics"])]
    from: Option<u64>,
    /// The last event to show
    #[arg(long, value_name = "EVENT", conflicts_with_all = ["at", "heuristics"])]
    to: Option<u64>,
    /// Whole call stacks
    #[arg(long)]
    stacks: bool,
    /// Instead of events: the stores that the model has in flight just before this one
    #[arg(long, value_name = "EVENT")]
    at: Option<u64>,
    /// Instead of events: missing, redundant and unordered flushes and fences, and overwrites
    #[arg(long, conflicts_with_all = ["at", "line"])]
    heuristics: bool,
}

#[derive(Args)]
pub(crate) struct ImagesArguments {
    #[command(flatten)]
    input: Input,
    /// Of the memory, which starts as zeroes; pmbench's own traces know theirs, and what it held
    #[arg(long, value_name = "BYTES", value_parser = |text: &str| size(1..=TIB)(text))]
    size: Option<u64>,
    /// Also tear runs of non-temporal stores within a line, and vary PM and disk at once
    #[arg(long)]
    exhaustive: bool,
    /// A failure point with more images gets a sample of this many [default: 256; exhaustive: 65536]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    max_images: Option<u32>,
    /// Of those samples
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Only the operation that starts at this checkpoint
    #[arg(long, value_name = "N")]
    checkpoint: Option<u32>,
    /// A new or empty folder [default: results/images-TIMESTAMP]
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
