//! The kernel module in a guest, under ext4 and XFS. `mitigation/kernel/test/run.sh` has the steps.

use std::fmt::Write;
use std::fs;

use pmbench_vm::{Accelerator, Device, DeviceKind, Guest, Kernel};

use pmbench_testing::{Lab, assert_mentions, shell};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/mitigation/kernel");

fn passes_on(series: &str) {
    let (lab, kernel) = (Lab::new(), Kernel::stock(Some(series)).unwrap());
    let headers = kernel.modules.as_ref().unwrap().join("build");
    shell(&format!(
        "cd '{}' && cp -r '{SOURCE}'/. . && make -s -j2 KDIR='{}' WITH_TESTS=m W=1 KCFLAGS=-Werror >&2 \
         && gcc -Wall -Wextra -Werror -O2 -o exercise test/exercise.c",
        lab.path("").display(),
        headers.display()
    ));
    let device = |node| Device {
        path: format!("/dev/pmem{node}").into(),
        kind: DeviceKind::Fsdax,
        node,
        bytes: 384 << 20,
    };
    let mut guest = Guest {
        accelerator: Accelerator::Tcg,
        // Freed memory is poisoned, so that a use after it shows.
        append: "slub_debug=FZP page_poison=1".into(),
        devices: vec![device(0), device(1)],
        programs: vec![("exercise".into(), lab.path("exercise"))],
        script: lab.read("test/run.sh"),
        ..Guest::new(kernel)
    };
    for module in ["pm_mitigation.ko", "test/pm_soft_dma.ko", "test/pm_selftest.ko"] {
        guest.files.push((
            format!("/test/{}", module.trim_start_matches("test/")),
            fs::read(lab.path(module)).unwrap(),
        ));
    }
    ["ext4", "xfs"].into_iter().for_each(|name| guest.add_file_system(name));

    let mut output = String::new();
    let ended = guest.run(&mut |line: &str| Ok(writeln!(output, "{line}")?)).unwrap();
    assert!(
        matches!(ended.status, Ok(0)) && ended.complaint().is_none(),
        "{:?}\n{output}\n{}",
        ended.status,
        ended.console
    );
    assert!(!ended.console.contains("Call Trace"), "{}", ended.console);
    assert_mentions(
        &output,
        &["ok: data through dma", "ok: limits", "ok: switching and unloading under load"],
    );
}

#[test]
#[ignore = "needs QEMU and Linux 6.1, from setup/guest"]
fn it_copies_limits_switches_and_unloads_on_linux_6_1() {
    passes_on("6.1");
}

#[test]
#[ignore = "needs QEMU and Linux 6.12, from setup/guest"]
fn it_copies_limits_switches_and_unloads_on_linux_6_12() {
    passes_on("6.12");
}
