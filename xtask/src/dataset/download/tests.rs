use std::path::PathBuf;

use tempfile::TempDir;

use super::*;
use crate::dataset::test_server::{Manner, Server, downloader};

const SIZE: usize = 300_000;

struct Case {
    bytes: Vec<u8>,
    server: Server,
    downloader: Downloader,
    folder: TempDir,
}

impl Case {
    fn new(manners: &[Manner]) -> Self {
        let bytes: Vec<u8> = (0..SIZE as u32 / 4).flat_map(u32::to_le_bytes).collect();
        let server = Server::start(&[("file", &bytes)], manners);
        Self { bytes, server, downloader: downloader(), folder: TempDir::new().unwrap() }
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join("file")
    }

    fn partial(&self) -> PathBuf {
        self.folder.path().join("file.part")
    }

    fn save(&self, size: Option<usize>) -> Result<()> {
        let url = format!("{}/file", self.server.address);
        let remote = Remote { url: &url, size: size.map(|size| size as u64), range: None };
        let sha256 = format!("{:x}", Sha256::digest(&self.bytes));
        self.downloader.save(&remote, &[], &self.path(), |path| check_sha256(path, &sha256))
    }

    fn succeeds(&self, size: Option<usize>) {
        self.save(size).unwrap();
        assert!(fs::read(self.path()).unwrap() == self.bytes);
        assert!(!self.partial().exists());
    }

    fn fails(&self, size: Option<usize>, cause: &str) {
        let error = format!("{:#}", self.save(size).unwrap_err());
        assert!(error.contains(cause) && !error.contains('\n'), "{error}");
        assert!(!self.path().exists());
    }

    fn starts(&self) -> Vec<usize> {
        self.server.requests().into_iter().map(|(_, start)| start).collect()
    }
}

fn cut(bytes: usize) -> Manner {
    Manner { cuts_after: Some(bytes), ..Manner::default() }
}

fn status(status: u16) -> Manner {
    Manner { status: Some(status), ..Manner::default() }
}

#[test]
fn follows_a_redirect_and_downloads_once() {
    let case = Case::new(&[Manner::default()]);
    case.succeeds(Some(SIZE));
    case.succeeds(Some(SIZE));
    assert_eq!(case.starts(), [0]);
}

#[test]
fn resumes_after_any_number_of_dropped_connections() {
    for size in [Some(SIZE), None] {
        let case = Case::new(&[cut(25_000)]);
        case.succeeds(size);
        assert_eq!(case.starts(), (0..SIZE).step_by(25_000).collect::<Vec<_>>());
    }
}

#[test]
fn skips_what_it_has_when_ranges_are_ignored() {
    for (size, hides_size) in [(Some(SIZE), false), (Some(SIZE), true), (None, false)] {
        let deaf = |cuts_after| Manner { ignores_ranges: true, hides_size, cuts_after, ..Manner::default() };
        let case = Case::new(&[deaf(Some(200_001)), deaf(Some(10)), deaf(None)]);
        case.succeeds(size);
        assert_eq!(case.starts(), [0, 200_001, 200_001]);
    }
}

#[test]
fn leaves_a_silent_server() {
    let mut case = Case::new(&[Manner { stalls: true, ..cut(1000) }, Manner::default()]);
    case.downloader = Downloader::with(None, Duration::from_secs(1), Duration::ZERO);
    case.succeeds(Some(SIZE));
}

#[test]
fn gives_up_and_a_later_call_resumes() {
    let mut manners = vec![cut(1000)];
    manners.extend([status(503); ATTEMPTS as usize]);
    manners.push(Manner::default());
    let case = Case::new(&manners);
    case.fails(Some(SIZE), "status 503");
    case.succeeds(Some(SIZE));
    assert_eq!(case.starts().last(), Some(&1000));
}

#[test]
fn does_not_repeat_a_refused_request() {
    let case = Case::new(&[status(404)]);
    case.fails(None, "status 404");
    assert_eq!(case.starts(), [0]);
}

#[test]
fn refuses_a_file_of_another_size() {
    for ignores_ranges in [false, true] {
        let case = Case::new(&[Manner { ignores_ranges, ..Manner::default() }]);
        case.fails(Some(SIZE - 1), "has 300000 bytes, not 299999");
    }
}

#[test]
fn the_check_catches_a_cut_file_of_unknown_size() {
    let blind = Manner { ignores_ranges: true, hides_size: true, ..Manner::default() };
    let case = Case::new(&[Manner { cuts_after: Some(1000), ..blind }, blind]);
    case.fails(None, "SHA-256");
    case.succeeds(None);
}

#[test]
fn deletes_a_damaged_partial_file() {
    for (length, cause) in [(1000, "SHA-256"), (SIZE + 1, "longer")] {
        for size in [Some(SIZE), None] {
            let case = Case::new(&[Manner::default()]);
            fs::write(case.partial(), vec![7; length]).unwrap();
            case.fails(size, cause);
            case.succeeds(size);
        }
    }
}

#[test]
fn accepts_a_partial_file_that_is_whole() {
    for size in [Some(SIZE), None] {
        let case = Case::new(&[Manner::default()]);
        fs::write(case.partial(), &case.bytes).unwrap();
        case.succeeds(size);
        assert!(!case.starts().contains(&0));
    }
}
