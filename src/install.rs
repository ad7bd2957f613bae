//! What an installed pmbench needs beside itself: `pmbench setup`, `completions` and `manual`.

use std::fs;
use std::path::Path;
use std::process::Command as Process;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;
use clap_complete::Shell;
use pmbench_host::interrupt;
use pmbench_host::process::{Child, Role};

use crate::cli::Cli;
use crate::{Outcome, output};

const SCRIPTS: [(&str, &str); 2] =
    [("guest", include_str!("../setup/guest")), ("common", include_str!("../setup/common"))];

pub(crate) fn setup(series: Option<&str>) -> Result<Outcome> {
    let folder = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
    SCRIPTS.iter().try_for_each(|(name, text)| fs::write(folder.path().join(name), text))?;
    let mut script = Process::new("bash");
    script.arg(folder.path().join("guest")).args(series);
    interrupt::catch()?;
    let mut child = Child::spawn(&mut script, Role::Foreground).context("cannot run bash")?;
    let status = child.wait(Duration::MAX);
    if let Some(signal) = interrupt::signal() {
        // Killing dpkg would leave its packages half installed.
        child.ask_to_stop();
        child.await_family(Duration::MAX);
        return Ok(Outcome::Interrupted { signal });
    }
    ensure!(status?.success(), "the set-up has failed; the reason is above");
    output::result("Guests are ready. To try one: pmbench crash fs ext4-nvme")
        .map(|()| Outcome::Fine)
}

pub(crate) fn series(text: &str) -> Result<String> {
    let is_number = |part: &str| part.parse::<u8>().is_ok();
    ensure!(
        text.split_once('.').is_some_and(|(major, minor)| is_number(major) && is_number(minor)),
        "a series is written like 6.12"
    );
    Ok(text.into())
}

/// Without the commands that are for pmbench's own use, which the generators would list.
fn public() -> clap::Command {
    let all = Cli::command();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let about = all.get_about().cloned().unwrap_or_default();
    let tasks = all.get_after_help().cloned().unwrap_or_default();
    clap::Command::new("pmbench")
        .version(env!("CARGO_PKG_VERSION"))
        .about(about)
        .after_help(tasks)
        .args(all.get_arguments().cloned())
        .subcommand_required(true)
        .subcommands(shown)
}

pub(crate) fn completions(shell: Shell) -> Result<Outcome> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut public(), "pmbench", &mut script);
    output::verbatim(&script).map(|()| Outcome::Fine)
}

pub(crate) fn manual(out: Option<&Path>) -> Result<Outcome> {
    let mut root = public().disable_help_subcommand(true);
    root.build();
    let Some(out) = out else { return output::verbatim(&page(&root)?).map(|()| Outcome::Fine) };
    let mut commands = vec![&root];
    while let Some(command) = commands.pop() {
        commands.extend(command.get_subcommands());
        let path =
            out.join(format!("{}.1", command.get_display_name().unwrap_or(command.get_name())));
        let page = page(command)?;
        fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
        // A link in the page's place is replaced, not followed.
        pmbench_schema::replace_file(&path, &page)?;
    }
    Ok(Outcome::Fine)
}

fn page(command: &clap::Command) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    clap_mangen::Man::new(command.clone())
        .source(concat!("pmbench ", env!("CARGO_PKG_VERSION")))
        .render(&mut text)?;
    // The examples must keep their lines.
    let text = String::from_utf8(text)?
        .replace(".SH EXTRA\n", ".SH NOTES\n.nf\n")
        .replace("\n.SH VERSION", "\n.fi\n.SH VERSION");
    Ok(text.into())
}
