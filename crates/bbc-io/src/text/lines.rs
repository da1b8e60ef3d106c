//! Lines of text, whatever the file's compression, encoding and line ends.
//!
//! UTF-16 becomes UTF-8. Other encodings pass through as bytes: numbers and separators are the same in all.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use crate::{Error, Result};

/// Room for the longest vector at full precision, several times over.
const MAX_RECORD_BYTES: usize = 16 << 20;
pub(super) const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";
const DOS_END_OF_FILE: &[u8] = b"\x1a";

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const ZSTD_MAGIC: &[u8] = b"\x28\xb5\x2f\xfd";

pub(super) type Input = BufReader<Box<dyn Read + Send>>;

fn buffered(input: impl Read + Send + 'static) -> Input {
    BufReader::with_capacity(1 << 16, Box::new(input))
}

pub(crate) fn is_compressed(start: &[u8]) -> bool {
    start.starts_with(GZIP_MAGIC) || start.starts_with(ZSTD_MAGIC)
}

/// Calls the errors of zstd's decoder damage, as gzip's does itself.
struct Zstd(zstd::Decoder<'static, Input>);

impl Read for Zstd {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let as_damage = |error: io::Error| io::Error::new(io::ErrorKind::InvalidData, error);
        self.0
            .read(out)
            .map_err(|error| if error.raw_os_error().is_some() { error } else { as_damage(error) })
    }
}

/// The text of a file.
pub(super) fn decoded(path: &Path) -> Result<Input> {
    let mut input = buffered(File::open(path)?);
    if input.fill_buf()?.starts_with(GZIP_MAGIC) {
        input = buffered(MultiGzDecoder::new(input));
    } else if input.fill_buf()?.starts_with(ZSTD_MAGIC) {
        input = buffered(Zstd(zstd::Decoder::with_buffer(input)?));
    }
    let encoding = match input.fill_buf()? {
        [_, _, 0, 0, ..] | [0, 0, ..] => {
            return Err(Error::format("is binary, or text in UTF-32; save text as UTF-8"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, _, ..] => Some(UTF_16BE),
        _ => None,
    };
    if encoding.is_some() {
        input = buffered(DecodeReaderBytesBuilder::new().encoding(encoding).build(input));
    }
    Ok(input)
}

pub(super) struct Lines {
    input: Input,
    number: u64,
    /// How the last line ended.
    pub(super) end: &'static [u8],
}

impl Lines {
    pub(super) fn open(path: &Path) -> Result<Self> {
        Ok(Self { input: decoded(path)?, number: 0, end: b"" })
    }

    /// The number of the last line read, counted from 1.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    /// Appends the next line, without its end. Returns whether there was one.
    pub(super) fn append_to(&mut self, text: &mut Vec<u8>) -> Result<bool> {
        let start = text.len();
        loop {
            let available = self.input.fill_buf()?;
            if available.is_empty() {
                if text.ends_with(DOS_END_OF_FILE) {
                    text.pop();
                }
                if text.len() <= start {
                    return Ok(false);
                }
                break;
            }
            let end = memchr::memchr2(b'\n', b'\r', available);
            let length = end.unwrap_or(available.len());
            if text.len() + length > MAX_RECORD_BYTES {
                let cause = format!("a line or a quoted field is longer than {} MB", MAX_RECORD_BYTES >> 20);
                return Err(Error::format(cause).at_line(self.number + 1));
            }
            text.extend_from_slice(&available[..length]);
            let ends_with_return = end.map(|end| available[end] == b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            self.end = if ends_with_return == Some(true) { b"\r" } else { b"\n" };
            if self.end == b"\r" && self.input.fill_buf()?.starts_with(b"\n") {
                self.input.consume(1);
                self.end = b"\r\n";
            }
            if end.is_some() {
                break;
            }
        }
        // Files joined with `cat` have a mark at the start of each part.
        if text[start..].starts_with(UTF8_BOM) {
            text.drain(start..start + UTF8_BOM.len());
        }
        self.number += 1;
        Ok(true)
    }
}

/// A name or an id as a string: UTF-8 where it is valid, and else the commonest legacy code page.
pub(crate) fn decode(name: &[u8]) -> String {
    match str::from_utf8(name) {
        Ok(name) => name.to_owned(),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(name).0.into_owned(),
    }
}
