//! Builds the libraries that are preloaded into programs.

#[path = "../../embed.rs"]
mod embed;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let parts = [
        ("pmbench-preload", "libpmbench_preload.so", "PRELOAD"),
        ("pmbench-derandom", "libpmbench_derandom.so", "DERANDOM"),
    ];
    embed::build(&parts, &["../channel", "../derandom", "../preload", "../rewrite", "../trace"])
}
