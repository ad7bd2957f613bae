//! What the crash tests share.

use pmbench_vm::Kernel;
use serde_json::Value;

use super::{Ended, Lab, ROOT, Running, shell};

pub const CONFIGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../configs/crash");
const TOY_CONFIG: &str = "[fs]\npromise = 'atomic'\nformat = 'true'\nmount = 'mount -t toyfs none /mnt'\n[vm]\npm = '2MiB'\n";

impl Lab {
    /// Runs a built-in config into `out`.
    pub fn crash(&self, config: &str, options: &str) -> Ended {
        self.start_crash(config, options).wait()
    }

    pub fn start_crash(&self, config: &str, options: &str) -> Running {
        self.start(&format!("crash fs '{CONFIGS}/{config}.toml' --out out {options}"))
    }

    /// Builds the PM file system of `tests/fixtures/toyfs`, and writes `toy.toml` for it.
    pub fn build_toy_file_system(&self, module_parameters: &str) {
        let kernel = Kernel::stock(Some("6.1")).unwrap();
        let headers = kernel.modules.unwrap().join("build");
        shell(&format!(
            "cd '{}' && cp '{ROOT}'/tests/fixtures/toyfs/* . && make -s -C '{}' M=$PWD modules >&2",
            self.path("").display(),
            headers.display()
        ));
        self.write("toy.toml", format!("{TOY_CONFIG}modules = ['toyfs.ko {module_parameters}']\n"));
    }

    /// Builds the report in `out` again, which must keep every field of its `findings.json`.
    #[track_caller]
    pub fn assert_report_keeps_findings(&self) -> Ended {
        let stored = self.findings("out");
        let ended = self.run("report out");
        ended.expect(0, &[]);
        let rebuilt = self.findings("out");
        for list in ["findings", "operations", "tests"] {
            for field in stored[list][0].as_object().unwrap().keys() {
                let [now, then] =
                    [&rebuilt, &stored].map(|findings| column(&findings[list], field));
                assert_eq!(now, then, "{field} of {list}");
            }
        }
        ended
    }

    pub fn findings(&self, folder: &str) -> Value {
        serde_json::from_str(&self.read(&format!("{folder}/findings.json"))).unwrap()
    }
}

/// One field of each element of a list, as text.
pub fn column(list: &Value, field: &str) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    list.as_array().unwrap().iter().map(|element| text(&element[field])).collect()
}
