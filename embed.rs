//! For build scripts: builds the programs and libraries that a crate embeds.
//! Stable Cargo cannot depend on a binary or a shared library, so this runs it again.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

/// A part is a package, its file, and the variable that gets its path.
/// `sources` are the folders that they are built from, seen from the calling package.
pub(crate) fn build(parts: &[(&str, &str, &str)], sources: &[&str]) -> Result<(), Box<dyn Error>> {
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
        "--lib",
        "--examples",
        "--profile",
        "embedded",
        "--target",
        &env::var("TARGET")?,
    ]);
    cargo
        .arg("--target-dir")
        .arg(&target)
        .args(parts.iter().flat_map(|part| ["--package", part.0]));
    // Those are for the outer build: a guest's CPU is not this machine's, and the native
    // tracer must use no wide register.
    for name in ["RUSTC_WORKSPACE_WRAPPER", "RUSTFLAGS"] {
        cargo.env_remove(name);
    }
    if !cargo.env("CARGO_ENCODED_RUSTFLAGS", "").status()?.success() {
        return Err("cannot build what is to be embedded; the reason is above".into());
    }
    for (_, file, variable) in parts {
        std::fs::copy(
            target.join(env::var("TARGET")?).join("embedded").join(file),
            out.join(variable),
        )?;
        println!("cargo::rustc-env=PMBENCH_{variable}={}", out.join(variable).display());
    }
    for source in sources {
        println!("cargo::rerun-if-changed={source}");
    }
    let package = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    let workspace = package.ancestors().find(|folder| folder.join("Cargo.lock").exists());
    for file in ["Cargo.lock", "Cargo.toml"] {
        println!("cargo::rerun-if-changed={}", workspace.unwrap_or(&package).join(file).display());
    }
    Ok(())
}
