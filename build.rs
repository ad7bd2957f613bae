//! Builds the mitigation library for C, which `pmbench init` hands out.

mod embed;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let library = ("pmbench-mitigation-c", "libpmbench_mitigation_c.so", "MITIGATION_LIBRARY");
    embed::build(&[library], &["mitigation/c", "mitigation/src", "mitigation/Cargo.toml"])
}
