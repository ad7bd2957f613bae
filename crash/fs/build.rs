//! Builds the QEMU plugin and the guest's agent, which this crate embeds.
//! Stable Cargo cannot depend on a binary or a shared library, so this runs it again.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

const PARTS: [(&str, &str, &str); 2] = [
    ("pmbench-agent", "pmbench-agent", "AGENT"),
    ("pmbench-qemu-plugin", "libpmbench_qemu_plugin.so", "PLUGIN"),
];

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // Beside `debug` and `release`, so that all profiles and clippy share one build.
    let profile =
        out.ancestors().find(|folder| folder.ends_with("build")).and_then(|build| build.parent());
    let target = profile.and_then(|profile| profile.parent()).unwrap_or(&out).join("guest");
    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.args([
        "build",
        "--quiet",
        "--locked",
        "--profile",
        "embedded",
        "--target",
        &env::var("TARGET")?,
    ]);
    cargo
        .arg("--target-dir")
        .arg(&target)
        .args(PARTS.iter().flat_map(|part| ["--package", part.0]));
    // Those are for the outer build: a guest's CPU is not this machine's.
    for name in ["RUSTC_WORKSPACE_WRAPPER", "RUSTFLAGS"] {
        cargo.env_remove(name);
    }
    if !cargo.env("CARGO_ENCODED_RUSTFLAGS", "").status()?.success() {
        return Err("cannot build the plugin and the agent; the reason is above".into());
    }
    for (_, file, variable) in PARTS {
        std::fs::copy(
            target.join(env::var("TARGET")?).join("embedded").join(file),
            out.join(file),
        )?;
        println!("cargo::rustc-env=PMBENCH_{variable}={}", out.join(file).display());
    }
    for source in ["../agent", "../qemu-plugin", "../trace", "../../Cargo.lock", "../../Cargo.toml"]
    {
        println!("cargo::rerun-if-changed={source}");
    }
    Ok(())
}
