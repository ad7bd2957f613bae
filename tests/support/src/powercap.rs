//! A powercap folder whose counters are worked out when they are read, as the
//! kernel's are. Each `energy_uj` is a FIFO that answers once and is replaced.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use super::Lab;

pub const COLLECTOR: &str = "[[collector]]\nkind = 'rapl'\nroot = 'powercap'\n";

pub struct Zone {
    stop: Arc<AtomicBool>,
    counter: std::path::PathBuf,
}

impl Zone {
    /// `watts` is told whether a run has its files in the lab's `data`. It gives
    /// the power since the last reading, or `None` for a broken counter.
    pub fn new(
        lab: &Lab,
        (id, name): (&str, &str),
        range_joules: f64,
        mut watts: impl FnMut(bool) -> Option<f64> + Send + 'static,
    ) -> Self {
        let folder = lab.path("powercap").join(id);
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("name"), format!("{name}\n")).unwrap();
        fs::write(folder.join("max_energy_range_uj"), format!("{}\n", range_joules * 1e6)).unwrap();
        let zone = Self { stop: Arc::default(), counter: folder.join("energy_uj") };
        renew(&zone.counter).unwrap();

        let (stop, counter, data) = (zone.stop.clone(), zone.counter.clone(), lab.path("data"));
        let (mut joules, mut last) = (0.0, Instant::now());
        std::thread::spawn(move || -> std::io::Result<()> {
            while !stop.load(SeqCst) {
                let mut reader = File::options().write(true).open(&counter)?;
                renew(&counter)?;
                let Some(watts) = watts(fs::read_dir(&data)?.next().is_some()) else { continue };
                let before = std::mem::replace(&mut last, Instant::now());
                joules = (joules + watts * (last - before).as_secs_f64()) % range_joules;
                let _ = reader.write_all(format!("{:.0}\n", joules * 1e6).as_bytes());
            }
            Ok(())
        });
        zone
    }
}

fn renew(counter: &Path) -> std::io::Result<()> {
    let next = counter.with_extension("next");
    mkfifo(&next, Mode::from_bits_truncate(0o644))?;
    fs::rename(next, counter)
}

impl Drop for Zone {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        // Wakes the thread.
        let _ = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(&self.counter);
    }
}
