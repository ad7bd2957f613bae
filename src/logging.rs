//! `-v` and `-vv`.

use std::io::Write;
use std::time::Instant;

use log::LevelFilter;

use crate::output;

/// Shows what pmbench's own crates log. Those of others could give away a meter's password.
pub(crate) fn start(verbosity: u8) {
    let level = match verbosity {
        0 => return,
        1 => LevelFilter::Info,
        _ => LevelFilter::Debug,
    };
    let start = Instant::now();
    let mut logger = env_logger::Builder::new();
    logger.filter_module("pmbench", level).format(move |line, record| {
        let seconds = start.elapsed().as_secs_f64();
        let text =
            output::harmless(record.args().to_string().replace('\t', " ")).replace('\n', "\n    ");
        writeln!(line, "[{seconds:8.3} s] {text}")
    });
    logger.init();
    log::info!("this is pmbench {}, as process {}", env!("CARGO_PKG_VERSION"), std::process::id());
}

/// A progress bar would be torn by the lines.
pub(crate) fn is_on() -> bool {
    log::max_level() >= LevelFilter::Info
}
