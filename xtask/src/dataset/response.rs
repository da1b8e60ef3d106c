//! One HTTP request, given up when the server falls silent.
//!
//! `ureq` can limit only the time of a whole body, and ours take hours. So a thread does the
//! reading, and the caller waits a limited time for each piece.

use std::io::Read;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use ureq::Agent;
use ureq::http::response::Parts;

const CHUNK_BYTES: usize = 1 << 17;

pub(super) struct Response {
    head: Parts,
    chunks: Receiver<std::io::Result<Vec<u8>>>,
    patience: Duration,
}

impl Response {
    /// Asks for the bytes from `start` up to `end`, following redirects.
    pub(super) fn get(
        agent: &Agent,
        url: &str,
        start: u64,
        end: Option<u64>,
        patience: Duration,
    ) -> Result<Self> {
        let last = end.map(|end| (end - 1).to_string()).unwrap_or_default();
        let request = agent.get(url).header("Range", format!("bytes={start}-{last}"));
        let (head_sender, head) = sync_channel(1);
        let (chunk_sender, chunks) = sync_channel(8);
        thread::spawn(move || {
            let (parts, body) = match request.call() {
                Ok(response) => response.into_parts(),
                Err(error) => return head_sender.send(Err(error)).ok(),
            };
            head_sender.send(Ok(parts)).ok()?;
            let mut reader = body.into_reader();
            let mut buffer = vec![0; CHUNK_BYTES];
            // Ends when the `Response` is dropped.
            loop {
                chunk_sender.send(reader.read(&mut buffer).map(|count| buffer[..count].to_vec())).ok()?;
            }
        });
        let head = head.recv_timeout(patience).ok().context("the server does not answer")??;
        Ok(Self { head, chunks, patience })
    }

    pub(super) fn status(&self) -> u16 {
        self.head.status.as_u16()
    }

    /// Where in the file the body starts. A server that ignores ranges sends the file from byte 0.
    pub(super) fn start(&self) -> Option<u64> {
        match self.status() {
            200 => Some(0),
            _ => self.header("content-range")?.strip_prefix("bytes ")?.split_once('-')?.0.parse().ok(),
        }
    }

    /// The size of the whole file, if the server tells it.
    pub(super) fn file_size(&self) -> Option<u64> {
        match self.status() {
            200 => self.header("content-length")?.parse().ok(),
            _ => self.header("content-range")?.split_once('/')?.1.parse().ok(),
        }
    }

    /// The next piece of the body, which is empty at its end.
    pub(super) fn chunk(&self) -> Result<Vec<u8>> {
        Ok(self.chunks.recv_timeout(self.patience).ok().context("the server stopped sending")??)
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }
}
