//! Passes a command's output on, and keeps it from the start of a fio report.

use std::io::{self, Read, Write};
use std::process::ChildStdout;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pmbench_fio::MAX_OUTPUT_BYTES;

const SIGN: &[u8] = b"\"fio version\"";
/// A child of the command may keep its output open for good.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Seen {
    /// Until the sign comes, only enough for one that straddles two chunks.
    kept: Vec<u8>,
    has_sign: bool,
    bytes: u64,
}

pub(super) struct Tee {
    seen: Arc<Mutex<Seen>>,
    /// Closes at the end of the output.
    ended: Receiver<()>,
}

impl Tee {
    pub(super) fn start(mut from: ChildStdout) -> Self {
        let (seen, (sender, ended)) = (Arc::<Mutex<Seen>>::default(), mpsc::channel());
        let shared = seen.clone();
        std::thread::spawn(move || {
            let (_open, mut buffer) = (sender, vec![0; 64 << 10]);
            while let Ok(len @ 1..) = from.read(&mut buffer) {
                shared.lock().unwrap_or_else(PoisonError::into_inner).add(&buffer[..len]);
                let mut stdout = io::stdout().lock();
                // The command then finds its pipe closed, as it would have without us.
                if stdout.write_all(&buffer[..len]).and_then(|()| stdout.flush()).is_err() {
                    break;
                }
            }
        });
        Self { seen, ended }
    }

    /// What was kept, and how many bytes there were in all.
    pub(super) fn finish(self) -> (Vec<u8>, u64) {
        let _ = self.ended.recv_timeout(GRACE);
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        (std::mem::take(&mut seen.kept), seen.bytes)
    }
}

impl Seen {
    fn add(&mut self, chunk: &[u8]) {
        self.bytes += chunk.len() as u64;
        if !self.has_sign {
            self.kept.drain(..self.kept.len().saturating_sub(2 * SIGN.len()));
        }
        if (self.kept.len() as u64) < MAX_OUTPUT_BYTES {
            self.kept.extend_from_slice(chunk);
        }
        self.has_sign = self.has_sign || memchr::memmem::find(&self.kept, SIGN).is_some();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_kept_wherever_the_chunks_end_and_other_output_is_not() {
        let report = "\n{\n  \"fio version\" : \"fio-3.33\",\n  \"jobs\" : []\n}\n";
        let text = "noise ".repeat(500) + report;
        for len in 1..60 {
            let mut seen = Seen::default();
            text.as_bytes().chunks(len).for_each(|chunk| seen.add(chunk));
            assert!(seen.kept.ends_with(report.as_bytes()) && seen.kept.len() < 200);
            assert_eq!(seen.bytes, text.len() as u64);
        }
    }
}
