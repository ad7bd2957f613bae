//! `-v` and `-vv`.

use pmbench_testing::{Ended, Lab, ROOT};

fn logged_lines(ended: &Ended) -> Vec<&str> {
    let is_logged = |line: &&str| line.starts_with('[') && line.contains(" s] ");
    ended.stderr.lines().filter(is_logged).collect()
}

#[test]
fn the_log_goes_to_standard_error_and_changes_no_result() {
    let lab = Lab::new();
    let command = format!("compare {ROOT}/results/sample");
    let [quiet, verbose, very_verbose] =
        [command.clone(), format!("-v {command}"), format!("{command} -vv")].map(|it| lab.run(&it));
    assert!(quiet.stdout == verbose.stdout && quiet.stdout == very_verbose.stdout);
    let [none, some, more] = [&quiet, &verbose, &very_verbose].map(|it| logged_lines(it).len());
    assert!(none == 0 && some > 0 && more > some, "{none}, {some}, {more}");
}

#[test]
fn the_log_names_what_is_started_and_what_is_passed_over() {
    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'");
    let measured = lab.run("measure -v --set sweep.idle=0 echo -v \u{1b}[2J");
    measured.expect(0, &[]).prints(&["-v"]);
    assert!(logged_lines(&measured).iter().any(|line| line.contains("echo -v")), "{measured:?}");
    assert!(!measured.stderr.contains('\u{1b}'));

    let resumed = lab.run("sweep test.toml --resume -v");
    let other_sweep = &lab.list("results")[0];
    assert!(logged_lines(&resumed).iter().any(|line| line.contains(other_sweep)), "{resumed:?}");
}
