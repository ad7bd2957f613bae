//! Just enough of an HTTP server for a simulated PDU: one request a connection.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Result, ensure};
use reqwest::StatusCode;

use crate::pdu::SIMULATED_HEADER;

const MAX_REQUEST_BYTES: usize = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Request {
    pub(super) method: String,
    /// The path with its query.
    pub(super) target: String,
    headers: Vec<(String, String)>,
    pub(super) body: Vec<u8>,
}

impl Request {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    /// `None` while more is to come.
    fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        let mut slots = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Request::new(&mut slots);
        let httparse::Status::Complete(len) = head.parse(bytes)? else { return Ok(None) };
        let headers =
            head.headers.iter().map(|h| (h.name.into(), String::from_utf8_lossy(h.value).into()));
        let request = Self {
            method: head.method.unwrap_or_default().into(),
            target: head.path.unwrap_or_default().into(),
            headers: headers.collect(),
            body: bytes[len..].into(),
        };
        let expected = request.header("Content-Length").map_or(Ok(0), str::parse)?;
        Ok((request.body.len() >= expected).then_some(request))
    }
}

pub(super) struct Response {
    pub(super) status: StatusCode,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) body: serde_json::Value,
}

pub(super) fn serve(
    mut stream: TcpStream,
    respond: impl FnOnce(&Request) -> Response,
) -> Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let (mut bytes, mut buffer) = (Vec::new(), [0; 2048]);
    let request = loop {
        let len = stream.read(&mut buffer)?;
        bytes.extend_from_slice(&buffer[..len]);
        ensure!(len > 0 && bytes.len() <= MAX_REQUEST_BYTES, "a bad request");
        if let Some(request) = Request::parse(&bytes)? {
            break request;
        }
    };
    let Response { status, headers, body } = respond(&request);
    let (body, headers) =
        (body.to_string(), headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
    let text = format!(
        "HTTP/1.1 {status}\r\n{SIMULATED_HEADER}: true\r\nContent-Type: application/json\r\n\
         Content-Length: {}\r\nConnection: close\r\n{}\r\n{body}",
        body.len(),
        String::from_iter(headers)
    );
    Ok(stream.write_all(text.as_bytes())?)
}
