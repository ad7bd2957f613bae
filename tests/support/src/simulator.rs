//! `meter simulate` and `meter serve` as processes, and servers that misbehave.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::{Lab, Running, wait_for};

/// A process that has printed the `[[collector]]` table that reads it.
pub struct Device {
    pub process: Running,
    pub table: String,
}

impl Device {
    pub fn start(lab: &Lab, arguments: &str) -> Self {
        let process = lab.start(&format!("meter {arguments}"));
        let table = wait_for("the simulator", || {
            assert!(!process.stderr().contains("error"), "{}", process.stderr());
            Some(process.stdout()).filter(|printed| printed.ends_with('\n'))
        });
        Self { process, table }
    }

    pub fn key(&self, key: &str) -> &str {
        self.table
            .lines()
            .find_map(|line| line.strip_prefix(&format!("{key} = ")))
            .unwrap()
            .trim_matches('"')
    }
}

/// Calls `step` again and again in a thread, until it is dropped.
pub struct Background(Arc<AtomicBool>);

impl Background {
    pub fn start(mut step: impl FnMut() + Send + 'static) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        std::thread::spawn(move || {
            while !stopped.load(SeqCst) {
                step();
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        Self(stop)
    }

    /// Keeps the number of job files below the lab's `data` in its file `load`.
    pub fn counting_jobs(lab: &Lab) -> Self {
        let (data, load) = (lab.path("data"), lab.path("load"));
        Self::start(move || {
            let folders = std::fs::read_dir(&data).into_iter().flatten().flatten();
            let jobs = folders
                .flat_map(|folder| std::fs::read_dir(folder.path()))
                .flatten()
                .count()
                .to_string();
            if std::fs::read_to_string(&load).ok().as_ref() != Some(&jobs) {
                let _ = std::fs::write(&load, jobs);
            }
        })
    }

    /// A server on the loopback address, which gives each connection a thread.
    pub fn serving(handle: impl Fn(TcpStream) + Send + Sync + 'static) -> (Self, String) {
        let (listener, handle) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(handle));
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let accept = move || {
            if let Ok((stream, _)) = listener.accept() {
                let handle = handle.clone();
                std::thread::spawn(move || handle(stream));
            }
        };
        (Self::start(accept), address)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

pub fn read_request(stream: &mut TcpStream) -> String {
    let mut buffer = [0; 4096];
    let len = stream.read(&mut buffer).unwrap_or(0);
    String::from_utf8_lossy(&buffer[..len]).into()
}

pub fn reply(stream: &mut TcpStream, status: &str, body: &str) {
    let _ = write!(
        stream,
        "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
}

/// Sends `start`, and then `piece` with `pause` between, until the client hangs up.
pub fn stream_on(stream: &mut TcpStream, start: &str, piece: &[u8], pause: Duration) {
    let _ = stream.write_all(start.as_bytes());
    for _ in 0..2000 {
        if stream.write_all(piece).is_err() {
            break;
        }
        std::thread::sleep(pause);
    }
}
