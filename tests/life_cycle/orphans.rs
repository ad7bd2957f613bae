//! Whatever ends pmbench ends all that it has started.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmbench_testing::{Lab, Running, wait_for};

/// Starts a child, one that ignores signals, and a daemon that has left its parent, its session
/// and its environment. Then it hangs, unless it gets an argument.
const FAMILY: &str = r#"
sleep 900 & echo $! >>pids
(trap '' INT TERM HUP; exec sleep 900) & echo $! >>pids
(env -i setsid sleep 900 & echo $! >>pids)
[ $# = 0 ] || exit 0
echo $$ >>pids
: >ready
wait
"#;
const MEASURE: &str = "measure --set sweep.idle=0 -- sh family.sh";
const SIGNALS: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL];

fn lab() -> Lab {
    let lab = Lab::new();
    lab.write("family.sh", FAMILY);
    lab
}

fn is_running(pid: i32) -> bool {
    let stat = procfs::process::Process::new(pid).and_then(|process| process.stat());
    stat.is_ok_and(|stat| stat.state != 'Z')
}

fn survivors(lab: &Lab) -> Vec<i32> {
    let pids = Vec::from_iter(lab.read("pids").lines().map(|pid| pid.parse().unwrap()));
    assert!(pids.len() >= 3, "{pids:?}");
    pids.into_iter().filter(|&pid| is_running(pid)).collect()
}

fn start_family(lab: &Lab, arguments: &str) -> Running {
    lab.sh("rm -rf ready pids");
    let running = lab.start(arguments);
    wait_for("the family", || {
        assert!(is_running(running.pid()), "{}", running.stderr());
        lab.path("ready").exists().then_some(())
    });
    running
}

/// Sends each signal to pmbench alone, and SIGKILL to its whole group as well.
#[track_caller]
fn assert_leaves_no_orphan(lab: &Lab, arguments: &str) {
    for signal in SIGNALS {
        let running = start_family(lab, arguments);
        kill(Pid::from_raw(running.pid()), signal).unwrap();
        let ended = running.wait();
        if signal == Signal::SIGKILL {
            wait_for("the orphans to end", || survivors(lab).is_empty().then_some(()));
        } else {
            ended.expect(128 + signal as i32, &[]);
            assert_eq!(survivors(lab), [0; 0], "after {signal}");
        }
    }
    assert_eq!(start_family(lab, arguments).signal(Signal::SIGKILL).code, None);
    wait_for("the orphans to end", || survivors(lab).is_empty().then_some(()));
}

#[test]
fn measure_leaves_no_orphan() {
    assert_leaves_no_orphan(&lab(), MEASURE);
}

#[test]
#[ignore = "needs perf events"]
fn account_leaves_no_orphan() {
    assert_leaves_no_orphan(&lab(), "account -- sh family.sh");
}

#[test]
fn crash_check_leaves_no_orphan() {
    assert_leaves_no_orphan(&lab(), "crash check --pm pool -- sh family.sh");
}

#[test]
fn a_hung_setup_or_recovery_leaves_no_orphan() {
    let lab = lab();
    lab.compile("slots.c", "");
    let run = "run = 'echo i 1 | ./it {pool}'\n";
    let fuzz = "[fuzz]\ncommand = './it {pool}'\nseeds = ['i 1']\n[crash]\ntimeout = '10min'\n";
    let hang = "'sh family.sh; : {pool}'";
    lab.write("recovery.toml", format!("{run}recover = {hang}\n{fuzz}"));
    assert_leaves_no_orphan(&lab, "crash app recovery.toml --jobs 1");
    lab.write("setup.toml", format!("setup = {hang}\n{run}recover = './it {{pool}}'\n{fuzz}"));
    assert_leaves_no_orphan(&lab, "crash fuzz setup.toml --time 10min --jobs 1");
}

#[test]
fn a_hung_collector_leaves_no_orphan() {
    let lab = lab();
    lab.configure(
        "[[target]]\nname = 'null'\nengine = 'null'\n\
         [[collector]]\nkind = 'ipmctl'\ncommand = 'sh -c \"sh family.sh\"'\ntimeout = '10min'",
    );
    assert_leaves_no_orphan(&lab, "sweep test.toml");
}

#[test]
fn a_command_gets_the_signal_and_may_clean_up() {
    let lab = lab();
    lab.write("family.sh", "sh -c \"trap ': >cleaned; exit' TERM; : >ready; sleep 900 & wait\"; :");
    let running = start_family(&lab, MEASURE);
    kill(Pid::from_raw(running.pid()), Signal::SIGTERM).unwrap();
    running.wait().expect(143, &[]);
    assert!(lab.path("cleaned").exists());
}

#[test]
fn the_daemons_of_a_test_end_with_it_but_those_of_a_measured_command_stay() {
    let lab = lab();
    lab.compile("slots.c", "");
    let test =
        "setup = 'sh family.sh returns'\nrun = 'echo i 1 | ./it {pool}'\nrecover = './it {pool}'";
    lab.write("test.toml", test);
    lab.run("crash app test.toml").expect(0, &[]);
    assert_eq!(survivors(&lab), [0; 0]);

    lab.run(&format!("{MEASURE} returns")).expect(0, &[]);
    let daemons = survivors(&lab);
    daemons.iter().for_each(|&pid| kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap());
    assert_eq!(daemons.len(), 3);
}

#[test]
fn a_signal_that_reaches_the_command_first_is_no_failure_of_the_run() {
    let lab = lab();
    // As Slurm does it: first the command, and pmbench only once that is gone.
    let script = "(while kill -0 $$; do :; done; kill -TERM $PPID) 2>/dev/null & kill -TERM $$";
    lab.write("family.sh", script);
    lab.run("measure --out out --set sweep.idle=0 --bytes 1 -- sh family.sh").expect(143, &[]);
    assert_eq!(lab.runs().len(), 0);
}
