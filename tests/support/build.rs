//! Tells insta where the workspace is. Otherwise each test would run Cargo to find out, which
//! root may not have.

fn main() {
    println!("cargo::rustc-env=INSTA_WORKSPACE_ROOT={}/../..", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rerun-if-changed=build.rs");
}
