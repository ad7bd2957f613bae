//! A real Slurm with one node. The calling thread, and all that it starts, get a network of their own
//! that has only a loopback.

use std::process::{Child, Command, Stdio};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, sethostname};

use super::{Lab, Running, wait_for};

pub struct Slurm {
    home: Lab,
    daemons: Vec<Child>,
}

impl Slurm {
    pub fn start() -> Self {
        unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWUTS).unwrap();
        sethostname("localhost").unwrap();
        let mut slurm = Self { home: Lab::new(), daemons: Vec::new() };
        let home = slurm.home.path("").display().to_string();
        // With 127.0.0.1 alone, the C library resolves no name to IPv4.
        slurm.home.sh("busybox ip link set lo up && busybox ip addr add 127.0.0.2/8 dev lo && chmod 755 . && head -c 256 /dev/urandom >key && chmod 400 key");
        let settings = format!(
            "ClusterName=test SlurmctldHost=localhost SlurmUser=root AuthType=auth/munge AuthInfo=socket={home}munge \
             StateSaveLocation={home}data SlurmdSpoolDir={home}tmp SlurmctldPidFile={home}ctld.pid SlurmdPidFile={home}d.pid \
             SlurmctldLogFile={home}ctld.log SlurmdLogFile={home}d.log ProctrackType=proctrack/linuxproc TaskPlugin=task/none \
             SelectType=select/cons_tres SelectTypeParameters=CR_CPU SlurmdParameters=config_overrides MpiDefault=none \
             SchedulerParameters=batch_sched_delay=0,sched_min_interval=0 ReturnToService=2 MailProg=/bin/true"
        );
        slurm.home.write(
            "slurm.conf",
            settings.replace(' ', "\n")
                + "\nNodeName=localhost CPUs=2\nPartitionName=main Nodes=ALL Default=YES\n",
        );
        slurm.spawn(&format!("munged -F -f --socket={home}munge --key-file={home}key --pid-file={home}m.pid --seed-file={home}seed"));
        wait_for("munged", || slurm.home.path("munge").exists().then_some(()));
        slurm.spawn("slurmctld -D");
        slurm.spawn("slurmd -D");
        wait_for("an idle node", || {
            let logs = || slurm.home.sh("cat *.log");
            assert!(
                slurm.daemons.iter_mut().all(|daemon| daemon.try_wait().unwrap().is_none()),
                "{}",
                logs()
            );
            slurm.ask("sinfo -h -o %t || true").starts_with("idle").then_some(())
        });
        slurm
    }

    fn setting(&self) -> String {
        format!("SLURM_CONF={}", self.home.path("slurm.conf").display())
    }

    fn spawn(&mut self, command: &str) {
        let mut env = Command::new("env");
        env.args([&*self.setting(), "PATH=/usr/sbin:/usr/bin:/bin"]).args(command.split(' '));
        self.daemons.push(env.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    }

    pub fn ask(&self, script: &str) -> String {
        self.home.sh(&format!("export {}; {script}", self.setting()))
    }

    pub fn submit(&self, lab: &Lab, arguments: &str) -> Running {
        lab.start_under(&["env", &self.setting()], &format!("{arguments} --executor slurm"))
    }

    pub fn await_empty_queue(&self) {
        wait_for("an empty queue", || self.ask("squeue -h").is_empty().then_some(()));
    }
}

impl Drop for Slurm {
    fn drop(&mut self) {
        self.ask("timeout 10 scancel --signal=KILL --full --me || true");
        for daemon in self.daemons.iter_mut().rev() {
            let _ = (kill(Pid::from_raw(daemon.id() as i32), Signal::SIGTERM), daemon.wait());
        }
    }
}
