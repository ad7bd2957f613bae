//! Builds the library that is preloaded into programs.

#[path = "../embed.rs"]
mod embed;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let parts = [("pmbench-preload", "libpmbench_preload.so", "PRELOAD")];
    embed::build(&parts, &["channel", "preload", "rewrite"])
}
