//! What a release has promised keeps working.
//!
//! Each folder in `tests/fixtures/releases` is taken from one release, and is never changed:
//!
//! | In it | Contents |
//! |---|---|
//! | `scripts/NAME.sh` | Commands as a user of that release would write them, with the helpers of `prelude.sh` |
//! | `scripts/NAME.outputs` | The files, columns and fields that the script leaves in `out/` |
//! | `inputs/`, `stored/` | What the scripts read: configs and programs, and that release's result folders |
//! | `api.rs` | A user of every public item of the offered crates |
//!
//! A later release adds a folder for what is new in it, and a module here. Where a script has no
//! `.outputs` yet, its test fails and prints them. Take out the lines that depend on the machine.
#![cfg(test)]

mod outputs;
mod script;

mod release_32e5ea4 {
    use pmbench_vm::Kernel;

    use crate::script::Release;

    const RELEASE: Release = Release("32e5ea4");

    #[test]
    fn its_commands_and_options_are_parsed() {
        RELEASE.run("commands");
    }

    #[test]
    fn its_sweep_configs_are_accepted() {
        RELEASE.run("sweep-configs");
    }

    #[test]
    fn its_report_options_are_accepted() {
        RELEASE.run("report-options");
    }

    #[test]
    fn its_crash_configs_and_rule_names_are_accepted() {
        RELEASE.run("crash-configs");
    }

    #[test]
    fn sweeps_keep_their_files_and_exit_statuses() {
        RELEASE.run("sweeps");
    }

    #[test]
    fn reports_and_comparisons_keep_their_files_and_exit_statuses() {
        RELEASE.run("reports");
    }

    #[test]
    fn its_result_folders_open() {
        RELEASE.run("stored");
    }

    #[test]
    fn warnings_and_heuristics_keep_their_names() {
        RELEASE.run("warnings");
    }

    #[test]
    fn crash_tests_of_programs_keep_their_files_and_exit_statuses() {
        RELEASE.run("programs");
    }

    #[test]
    fn the_c_headers_keep_their_declarations() {
        RELEASE.run("headers");
    }

    #[test]
    #[ignore = "needs perf events"]
    fn account_keeps_its_json_lines_and_its_page() {
        RELEASE.run("account");
    }

    #[test]
    #[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
    fn crash_tests_of_file_systems_keep_their_files() {
        RELEASE.run("file-system");
    }

    #[test]
    #[ignore = "needs the headers of Linux 6.1, from setup/guest"]
    fn the_kernel_module_keeps_its_parameters() {
        let headers = Kernel::stock(Some("6.1")).unwrap().modules.unwrap().join("build");
        RELEASE.run_with("kernel-module", &[&format!("KERNEL_HEADERS={}", headers.display())]);
    }
}

// It is frozen, so neither the formatter nor a later lint may ask for a change.
#[rustfmt::skip]
#[allow(clippy::all, deprecated)]
#[path = "../fixtures/releases/32e5ea4/api.rs"]
mod api_of_release_32e5ea4;
