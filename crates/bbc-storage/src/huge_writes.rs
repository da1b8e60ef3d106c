//! Writing a file in whole huge pages. Recent systems then cache it in such pages and map it so, which makes the
//! scattered reads of a search about as quick as in a loaded index.

use std::io::{self, BufWriter, Seek, SeekFrom, Write};

const HUGE_PAGE: usize = 2 << 20;

/// Buffers writes to a new file, and passes them on whenever they reach the end of a huge page.
pub struct HugeWrites<W: Write> {
    out: BufWriter<W>,
    position: usize,
}

impl<W: Write> HugeWrites<W> {
    pub fn new(file: W) -> Self {
        Self { out: BufWriter::with_capacity(HUGE_PAGE, file), position: 0 }
    }
}

impl<W: Write> Write for HugeWrites<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let into_page = self.position % HUGE_PAGE;
        if into_page == 0 {
            self.out.flush()?;
        }
        let written = self.out.write(&bytes[..bytes.len().min(HUGE_PAGE - into_page)])?;
        self.position += written;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl<W: Write + Seek> Seek for HugeWrites<W> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.out.seek(to).inspect(|&position| self.position = position as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Notes where each write ends.
    struct Ends(Vec<usize>);

    impl Write for Ends {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.push(self.0.last().unwrap_or(&0) + bytes.len());
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn writes_of_any_size_end_with_huge_pages() {
        let mut out = HugeWrites::new(Ends(Vec::new()));
        for len in [100, HUGE_PAGE - 1, 0, 2 * HUGE_PAGE, 1] {
            out.write_all(&vec![0; len]).unwrap();
        }
        out.flush().unwrap();
        assert_eq!(out.out.get_ref().0, [HUGE_PAGE, 2 * HUGE_PAGE, 3 * HUGE_PAGE, 3 * HUGE_PAGE + 100]);
    }
}
