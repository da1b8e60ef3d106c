//! Downloads that resume, and that get their final name only when whole and checked.
//!
//! A download goes on after a dropped connection or a minute of silence, and ends after five requests in a row that
//! bring nothing. A server that ignores ranges sends the file from its start each time. A finished file that fails its
//! check is deleted.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use sha2::{Digest, Sha256};
use ureq::Agent;

use super::response::Response;

/// A download ends after this many requests in a row that bring no new byte.
const ATTEMPTS: u32 = 5;

/// Some or all of a file on a server.
pub(super) struct Remote<'a> {
    pub(super) url: &'a str,
    /// The size that the whole file must have, where it is known.
    pub(super) size: Option<u64>,
    /// The bytes wanted, or `None` for all.
    pub(super) range: Option<Range<u64>>,
}

pub(super) struct Downloader {
    agent: Agent,
    /// How long the server may stay silent.
    patience: Duration,
    /// The wait after a fruitless request. It doubles with each further one.
    pause: Duration,
}

/// How far a download has come, in bytes of the remote file.
struct Cursor {
    position: u64,
    end: Option<u64>,
    size: Option<u64>,
}

enum Failure {
    Passing(Error),
    Lasting(Error),
}

impl Downloader {
    pub(super) fn new() -> Self {
        Self::with(ureq::Proxy::try_from_env(), Duration::from_secs(60), Duration::from_secs(1))
    }

    pub(super) fn with(proxy: Option<ureq::Proxy>, patience: Duration, pause: Duration) -> Self {
        // This fails only if a provider is installed already.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but the files are public")]
        rustls::crypto::ring::default_provider().install_default().ok();
        // ann-benchmarks.com turns away clients whose name does not look like a browser's.
        let config = Agent::config_builder().user_agent("Mozilla/5.0 (compatible; bbc-xtask)");
        Self { agent: config.http_status_as_error(false).proxy(proxy).build().into(), patience, pause }
    }

    /// Reads a few bytes into memory.
    pub(super) fn read(&self, remote: &Remote) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.copy(remote, 0, &mut bytes, &ProgressBar::hidden())?;
        Ok(bytes)
    }

    /// Makes `path` hold `preamble` and then the remote bytes, unless it exists already.
    ///
    /// They gather in `PATH.part`, which a later call continues. If `check` refuses the whole, it is deleted.
    pub(super) fn save(
        &self,
        remote: &Remote,
        preamble: &[u8],
        path: &Path,
        check: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        if path.exists() {
            return Ok(());
        }
        let partial = path.with_added_extension("part");
        let file = File::options().create(true).append(true).open(&partial);
        let mut file = file.with_context(|| format!("cannot write {}", partial.display()))?;
        let held = file.metadata()?.len().saturating_sub(preamble.len() as u64);
        if held == 0 {
            file.set_len(0)?;
            file.write_all(preamble)?;
        }
        eprintln!("{} {}", if held == 0 { "Downloading" } else { "Resuming" }, remote.url);
        let style =
            ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left")?;
        let bar = ProgressBar::no_length().with_style(style).with_position(held);
        let copied = self.copy(remote, held, &mut file, &bar.with_finish(ProgressFinish::AndClear))?;
        file.sync_all()?;
        let surplus = file.metadata()?.len() != preamble.len() as u64 + copied;
        drop(file);
        let checked =
            if surplus { Err(anyhow!("it is longer than the server's file")) } else { check(&partial) };
        if let Err(error) = checked {
            fs::remove_file(&partial)?;
            return Err(error.context(format!("the download of {} is damaged and was deleted", remote.url)));
        }
        Ok(fs::rename(&partial, path)?)
    }

    /// Writes the wanted bytes after the first `held` of them, and returns how many are wanted in all.
    fn copy(&self, remote: &Remote, held: u64, out: &mut impl Write, bar: &ProgressBar) -> Result<u64> {
        let start = remote.range.as_ref().map_or(0, |range| range.start);
        let end = remote.range.as_ref().map(|range| range.end).or(remote.size);
        let mut cursor = Cursor { position: start + held, end, size: remote.size };
        let mut fruitless = 0;
        loop {
            if let Some(end) = cursor.end.filter(|&end| cursor.position >= end) {
                return Ok(end - start);
            }
            let before = cursor.position;
            let outcome = self.request(remote.url, &mut cursor, |bytes, end| {
                if let Some(end) = end {
                    bar.set_length(end - start);
                }
                bar.inc(bytes.len() as u64);
                out.write_all(bytes)
            });
            fruitless = if cursor.position > before { 0 } else { fruitless + 1 };
            match outcome {
                Ok(()) => {}
                Err(Failure::Passing(_)) if fruitless == 0 => {}
                Err(Failure::Passing(_)) if fruitless < ATTEMPTS => {
                    thread::sleep(self.pause * (1 << (fruitless - 1)))
                }
                Err(Failure::Passing(error) | Failure::Lasting(error)) => {
                    return Err(error.context(format!("cannot download {}", remote.url)));
                }
            }
        }
    }

    /// Makes one request, and succeeds only if that brings the cursor to its end.
    fn request(
        &self,
        url: &str,
        cursor: &mut Cursor,
        mut write: impl FnMut(&[u8], Option<u64>) -> io::Result<()>,
    ) -> Result<(), Failure> {
        use Failure::{Lasting, Passing};

        let response =
            Response::get(&self.agent, url, cursor.position, cursor.end, self.patience).map_err(Passing)?;
        let refusal = || anyhow!("the server answers with status {}", response.status());
        match response.status() {
            // 416 says that the range starts at or past the end, and gives the size.
            200 | 206 | 416 => cursor.learn_size(response.file_size()).map_err(Lasting)?,
            408 | 429 | 500.. => return Err(Passing(refusal())),
            _ => return Err(Lasting(refusal())),
        }
        let mut offset = response.start();
        while cursor.end.is_none_or(|end| cursor.position < end) {
            let Some(at) = offset.filter(|&at| at <= cursor.position) else {
                return Err(Lasting(anyhow!("the server does not send the bytes asked for")));
            };
            let chunk = response.chunk().map_err(Passing)?;
            if chunk.is_empty() {
                if cursor.end.is_some() {
                    return Err(Passing(anyhow!("the connection closed early")));
                }
                // Nobody knows the size, so the caller's check has to tell a cut file from a whole one.
                cursor.end = Some(at);
            }
            let within = |position: u64| (position - at).min(chunk.len() as u64) as usize;
            let new = &chunk[within(cursor.position)..cursor.end.map_or(chunk.len(), within)];
            write(new, cursor.end).context("cannot write to disk").map_err(Lasting)?;
            cursor.position += new.len() as u64;
            offset = Some(at + chunk.len() as u64);
        }
        Ok(())
    }
}

impl Cursor {
    fn learn_size(&mut self, told: Option<u64>) -> Result<()> {
        if let Some(told) = told {
            let expected = *self.size.get_or_insert(told);
            ensure!(told == expected, "the server's file has {told} bytes, not {expected}");
            self.end.get_or_insert(told);
        }
        Ok(())
    }
}

pub(super) fn check_sha256(path: &Path, expected: &str) -> Result<()> {
    let mut hasher = Sha256::new();
    io::copy(&mut File::open(path)?, &mut hasher)?;
    let found = format!("{:x}", hasher.finalize());
    ensure!(found.eq_ignore_ascii_case(expected), "its SHA-256 is {found}, not {expected}");
    Ok(())
}

#[cfg(test)]
mod tests;
