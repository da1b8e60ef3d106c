//! A file server on loopback that misbehaves on request.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::download::Downloader;

/// How the server treats a request. Every file also lies behind a redirect.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Manner {
    pub(super) ignores_ranges: bool,
    pub(super) hides_size: bool,
    /// Sends at most this many bytes of the body.
    pub(super) cuts_after: Option<usize>,
    /// Keeps the connection open after a cut, until the client leaves.
    pub(super) stalls: bool,
    /// Answers with this status and no body.
    pub(super) status: Option<u16>,
}

/// The name and the first byte asked for, of each request that got past the redirect.
type Log = Mutex<Vec<(String, usize)>>;

pub(super) struct Server {
    pub(super) address: String,
    log: Arc<Log>,
}

impl Server {
    /// Treats successive requests in the given manners, the last of which goes on for ever.
    pub(super) fn start(files: &[(&str, &[u8])], manners: &[Manner]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server =
            Self { address: format!("http://{}", listener.local_addr().unwrap()), log: Arc::default() };
        let files: Vec<_> = files.iter().map(|(name, bytes)| (name.to_string(), bytes.to_vec())).collect();
        let (manners, log) = (manners.to_vec(), Arc::clone(&server.log));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (files, manners, log) = (files.clone(), manners.clone(), Arc::clone(&log));
                // A client may hang up once it has what it wants, so a failed write is no fault.
                thread::spawn(move || answer(&stream, &files, &manners, &log).ok());
            }
        });
        server
    }

    pub(super) fn requests(&self) -> Vec<(String, usize)> {
        self.log.lock().unwrap().clone()
    }
}

/// A downloader that uses no proxy and does not wait between attempts.
pub(super) fn downloader() -> Downloader {
    Downloader::with(None, Duration::from_secs(30), Duration::ZERO)
}

fn answer(
    mut stream: &TcpStream,
    files: &[(String, Vec<u8>)],
    manners: &[Manner],
    log: &Log,
) -> io::Result<()> {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let head: Vec<String> =
        lines.take_while(|line| !line.is_empty()).map(|line| line.to_lowercase()).collect();
    let path = head[0].split(' ').nth(1).unwrap();
    let mut reply = |status: u16, headers: &str| {
        write!(stream, "HTTP/1.1 {status} X\r\nConnection: close\r\n{headers}\r\n")
    };
    let Some(name) = path.strip_prefix("/moved/") else {
        return reply(302, &format!("Location: /moved{path}\r\nContent-Length: 0\r\n"));
    };
    let range = head.iter().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
    let (start, last) =
        range.map_or((0, None), |(start, last)| (start.parse().unwrap(), last.parse::<usize>().ok()));
    let manner = {
        let mut log = log.lock().unwrap();
        log.push((name.to_owned(), start));
        manners[log.len().min(manners.len()) - 1]
    };
    let file = files.iter().find(|(known, _)| known == name);
    let (Some((_, bytes)), None) = (file, manner.status) else {
        return reply(manner.status.unwrap_or(404), "Content-Length: 0\r\n");
    };

    let size = bytes.len();
    let body = if manner.ignores_ranges {
        reply(200, &if manner.hides_size { String::new() } else { format!("Content-Length: {size}\r\n") })?;
        &bytes[..]
    } else if start >= size {
        return reply(416, &format!("Content-Range: bytes */{size}\r\nContent-Length: 0\r\n"));
    } else {
        let last = last.unwrap_or(size).min(size - 1);
        let length = last + 1 - start;
        reply(206, &format!("Content-Range: bytes {start}-{last}/{size}\r\nContent-Length: {length}\r\n"))?;
        &bytes[start..=last]
    };
    stream.write_all(&body[..manner.cuts_after.unwrap_or(size).min(body.len())])?;
    if manner.stalls {
        stream.read_to_end(&mut Vec::new())?;
    }
    Ok(())
}
