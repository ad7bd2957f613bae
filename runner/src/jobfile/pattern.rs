//! A pattern of pmbench's own as a job for fio.

use anyhow::Result;
use pmbench_fio::{Script, Section, Setting};

use super::Jobs;
use crate::load::{Load, SyncMode};
use crate::target::Offer;

const ORIGIN: &str = "[workload]";

impl Jobs {
    /// It does what pmbench's own engines do with `load`, unless `options` say otherwise.
    pub(crate) fn of_pattern(load: &Load, engine: &str, options: &[Setting]) -> Result<Self> {
        let flag = |is_set: bool| u8::from(is_set).to_string();
        let sync = match load.sync {
            // Only fio 3.24 and later know the words.
            SyncMode::None | SyncMode::Sync => flag(load.sync == SyncMode::Sync),
            SyncMode::Dsync => load.sync.name().into(),
        };
        let own = [
            ("ioengine", engine.into()),
            ("rw", load.rw.name().into()),
            ("bs", load.bs.to_string()),
            ("size", load.size.to_string()),
            ("sync", sync),
            ("direct", flag(load.direct)),
            ("fsync", load.fsync.to_string()),
            ("fdatasync", load.fdatasync.to_string()),
            ("rwmixread", load.rwmixread.to_string()),
            ("invalidate", flag(load.invalidate)),
            ("numjobs", load.numjobs.to_string()),
            ("runtime", format!("{}us", load.runtime.as_micros())),
            ("ramp_time", format!("{}us", load.ramp_time.as_micros())),
            ("time_based", flag(true)),
            // All data is written before the window, also for jobs that only write.
            ("overwrite", flag(true)),
        ];
        let mut settings = Vec::new();
        for (key, value) in own {
            if options.iter().all(|option| option.key != key) {
                settings.push(Setting::new(key, Some(&value), ORIGIN)?);
            }
        }
        settings.extend_from_slice(options);
        let job = Section { name: "workload".into(), origin: ORIGIN.into(), settings };
        Self::new(Script { sections: vec![job] }, "")
    }

    /// On a raw device, each job of a pattern gets a slice in place of a file.
    pub(crate) fn side_by_side_on(self, offer: &Offer) -> Result<Self> {
        let is_device = matches!(offer, Offer::BlockDevice(_) | Offer::DaxDevice(_));
        let job = &self.groups[0].jobs[0];
        if !is_device || job.get("offset_increment").is_some() {
            return Ok(self);
        }
        let increment = Setting::new("offset_increment", job.text("size"), ORIGIN)?;
        let mut script = (*self.script).clone();
        script.set_for_all_jobs(&[increment]);
        Self::new(script, "")
    }
}
