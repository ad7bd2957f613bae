//! On files that `cc` builds. To the symbolizer, a module is an object file with a `.modinfo`.

use std::path::PathBuf;
use std::process::Command;

use pmbench_trace::Symbol;
use tempfile::TempDir;

use crate::{DebugInfo, KernelDebugInfo};

const SOURCE: &str = r#"volatile int word;
static inline __attribute__((always_inline)) void set(void) { word = 1; }
void put(void) { set(); }
__attribute__((section(".init.text"))) void start(void) { word = 2; }
void put_under_a_longer_name(void) __attribute__((alias("put")));
#ifdef NAME
const char info[] __attribute__((section(".modinfo"))) = "license=GPL\0name=" NAME;
#endif
int main(void) { return 0; }
"#;
const CC: &str = "cc -O2 -fcf-protection=none code.c";

fn build(script: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("code.c"), SOURCE).unwrap();
    let status = Command::new("sh").args(["-ec", script]).current_dir(&folder).status().unwrap();
    assert!(status.success(), "{script}");
    folder
}

fn paths(folder: &TempDir, names: &[&str]) -> Vec<PathBuf> {
    names.iter().map(|name| folder.path().join(name)).collect()
}

/// `FUNCTION:LINE` of each.
fn places(symbols: &[Symbol]) -> Vec<String> {
    symbols.iter().map(|symbol| format!("{}:{}", symbol.function, symbol.line)).collect()
}

fn expand(kernel: &KernelDebugInfo, module: &str, function: &str) -> Vec<String> {
    let symbol = Symbol { function: function.into(), module: module.into(), ..Symbol::default() };
    let frames = kernel.expand(symbol);
    assert!(frames.iter().all(|frame| frame.module == module));
    places(&frames)
}

fn start_of(info: &DebugInfo, name: &str) -> u64 {
    info.functions.iter().find(|function| function.name == name).unwrap().start
}

#[test]
fn a_module_keeps_its_lines_whatever_its_file_is_called() {
    for file in ["toy_fs.ko", "toy-fs.ko", "fixed.ko", "toy_fs-v1.2.ko", "toy_fs.ko.old"] {
        let folder = build(&format!(r#"{CC} -g -c -DNAME='"toy_fs"' -o {file}"#));
        let kernel = KernelDebugInfo::load(&paths(&folder, &[file]));
        assert_eq!(expand(&kernel, "toy_fs", "put"), ["set:2", "put:3"], "{file}");
        assert_eq!(expand(&kernel, "toy_fs", "start"), ["start:4"], "{file}");
        for other in ["", "fixed"] {
            assert_eq!(expand(&kernel, other, "put"), ["put:0"], "{file}");
        }
    }
}

#[test]
fn a_module_that_does_not_say_its_name_goes_by_its_file() {
    let folder = build(&format!("{CC} -g -c -o toy-fs.ko"));
    let kernel = KernelDebugInfo::load(&paths(&folder, &["toy-fs.ko"]));
    assert_eq!(expand(&kernel, "toy_fs", "put"), ["set:2", "put:3"]);
}

#[test]
fn an_unreadable_module_does_not_hide_the_kernel() {
    let folder = build(&format!("{CC} -g -o vmlinux; echo compressed >toy.ko.xz"));
    let kernel = KernelDebugInfo::load(&paths(&folder, &["vmlinux", "toy.ko.xz", "missing.ko"]));
    assert_eq!(expand(&kernel, "", "put"), ["set:2", "put:3"]);
    assert_eq!(expand(&kernel, "toy", "put"), ["put:0"]);
}

#[test]
fn programs_and_modules_take_their_lines_from_a_separate_debug_file() {
    let folder = build(&format!(
        r#"{CC} -g -o program; {CC} -g -c -DNAME='"toy"' -o renamed.ko
        for file in program renamed.ko; do
            objcopy --only-keep-debug $file $file.debug
            objcopy --strip-debug --add-gnu-debuglink=$file.debug $file
        done"#
    ));
    let program = DebugInfo::load(&folder.path().join("program"));
    assert_eq!(places(&program.symbols(start_of(&program, "put"))), ["set:2", "put:3"]);
    let kernel = KernelDebugInfo::load(&paths(&folder, &["renamed.ko"]));
    assert_eq!(expand(&kernel, "toy", "put"), ["set:2", "put:3"]);
}

#[test]
fn without_lines_an_address_has_its_functions_shortest_name_and_an_offset() {
    let folder = build(&format!("{CC} -o program"));
    let program = DebugInfo::load(&folder.path().join("program"));
    let symbols = program.symbols(start_of(&program, "put") + 1);
    assert_eq!(symbols, [Symbol { function: "put".into(), offset: 1, ..Symbol::default() }]);
    assert_eq!(program.symbols(u64::MAX), []);
    assert!(program.defines("put_under_a_longer_name") && !program.defines("get"));
}

#[test]
fn a_byte_of_a_file_has_its_function_however_the_file_was_stripped() {
    let folder = build(&format!(
        "{CC} -no-pie -rdynamic -Wl,--hash-style=gnu -o whole
        {CC} -no-pie -rdynamic -Wl,--hash-style=sysv -s -o exporting
        {CC} -no-pie -o linked; objcopy --only-keep-debug linked linked.debug
        objcopy --strip-all linked bare; objcopy --strip-all --add-gnu-debuglink=linked.debug linked
        head -c -100 whole >cut; head -c 100 whole >torn"
    ));
    let names_put = |file: &str| {
        let info = DebugInfo::load_mapped(&folder.path().join(file));
        // A program that is not position-independent starts at this address.
        let put = info.functions.iter().find(|function| function.name == "put");
        put.is_some_and(|put| info.function_at_offset(put.start - 0x40_0000).unwrap() == "put")
    };
    assert_eq!(["whole", "exporting", "linked", "cut"].map(names_put), [true; 4]);
    assert_eq!(["bare", "torn", "missing"].map(names_put), [false; 3]);
}
