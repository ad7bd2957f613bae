//! Programs are linked to the name with the number, which changes only if the interface breaks.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libpmbench_mitigation.so.1");
    println!("cargo::rerun-if-changed=build.rs");
}
